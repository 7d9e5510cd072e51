import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st

from relay_env import SCENARIOS, channel_views, decode_action, encode_action, scenario
from relay_env.wrappers import PerLinkObservation, ScaleReward
from tests.helpers import random_valid


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_each_row_holds_its_own_actions_features(env_id):
    plain, wrapped = gym.make(env_id), PerLinkObservation(gym.make(env_id))
    config, rng = plain.unwrapped.config, np.random.default_rng(0)
    (observation, _), _ = plain.reset(seed=0), wrapped.reset(seed=0)
    for _ in range(12):
        action = random_valid(rng, observation)
        observation, table = plain.step(action)[0], wrapped.step(action)[0]
    assert table in wrapped.observation_space
    np.testing.assert_array_equal(wrapped.action_masks(), observation["action_mask"])
    for action in rng.choice(2 * config.links * config.levels, 6):
        row = dict(zip(wrapped.feature_names, table[action], strict=True))
        _, mode, cluster, relay = np.unravel_index(action, (99, 2, config.clusters, config.relays))
        buffer = cluster if config.buffer_sharing == "cluster" else cluster * config.relays + relay
        wanted = {"mode": mode, "buffer": observation["buffer"][buffer]}
        wanted["age_1"] = observation["age"][buffer * config.depth + 1]
        wanted |= {key: observation[key][action] for key in ("distance", "action_mask")}
        wanted |= {key: observation[key][cluster] for key in ("queue", "service") if key in row}
        wanted |= {key: observation[key][action] for key in ("csi_age",) if key in observation}
        assert {name: row[name] for name in wanted} == wanted
        for key, channels in zip(
            ("csi_ma", "csi_bc"), channel_views(observation, plain), strict=True
        ):
            entries = np.float32([row[name] for name in row if name.startswith(key)])
            is_used = key == ("csi_ma", "csi_bc")[mode]
            np.testing.assert_array_equal(
                entries.view(np.complex64), channels[cluster, relay].ravel() * is_used
            )
    assert all(any(name.startswith(key) for name in wrapped.feature_names) for key in observation)


def test_the_idle_action_has_a_row_without_a_link():
    env = PerLinkObservation(gym.make("MWMaxLinkTraffic-v0"))
    row = env.reset(seed=0)[0][-1]
    assert {name for name, value in zip(env.feature_names, row, strict=True) if value} == {
        "idle",
        "action_mask",
    }


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_forms_equal_a_batch_of_wrapped_environments(mode):
    fields = {"clusters": 2, "relays": 2, "max_episode_steps": 3}
    native = PerLinkObservation(
        ScaleReward(gym.make_vec("MWMaxLink-v0", 2, autoreset_mode=mode, **fields))
    )
    single = PerLinkObservation(ScaleReward(gym.make("MWMaxLink-v0", **fields)))
    batch = gym.vector.SyncVectorEnv([lambda: copy.deepcopy(single)] * 2, autoreset_mode=mode)
    np.testing.assert_array_equal(native.reset(seed=3)[0], batch.reset(seed=3)[0])
    for _ in range(9):
        actions = native.action_masks().argmax(axis=1)
        ours, theirs = native.step(actions), batch.step(actions)
        for part in range(4):
            np.testing.assert_allclose(ours[part], theirs[part])
        if "final_obs" in theirs[4]:
            np.testing.assert_array_equal(ours[4]["final_obs"][1], theirs[4]["final_obs"][1])


@pytest.mark.parametrize("wrapper", [PerLinkObservation, ScaleReward])
def test_a_compact_id_is_refused(wrapper):
    with pytest.raises(ValueError, match=r"[Cc]ompact"):
        wrapper(gym.make("MWMaxLinkCompact-v1"))


@pytest.mark.parametrize("fields", [{}, {"snr_db": 8}, {"reward": "sum_rate"}], ids=str)
def test_scaled_rewards_are_standard_under_the_strongest_link_and_keep_their_order(fields):
    env = ScaleReward(gym.make_vec("MWMaxLink-v0", 64, **fields))
    observation, scaled, physical = env.reset(seed=0)[0], [], []
    for _ in range(100):
        strongest = (observation["distance"] * observation["action_mask"]).argmax(axis=1)
        observation, reward, *_, info = env.step(strongest)
        scaled.append(reward)
        physical.append(info["physical_reward"])
    assert abs(np.mean(scaled)) < 0.2 and 0.4 < np.std(scaled) < 1.5
    assert (np.diff(np.ravel(scaled)[np.argsort(physical, axis=None)]) >= 0).all()
    assert -30 < env.scale.reward(-1.0) < np.min(scaled)  # a masked action


@given(st.integers(0, 599))
def test_an_action_turns_into_the_link_that_the_environment_plays_and_back(action):
    env = gym.make("MWMaxLinkPower-v0")
    env.reset(seed=0)
    info = env.step(action)[4]
    assert decode_action(env, action) == (info["mode"], info["cluster"], info["relay"])
    assert encode_action(env, *decode_action(env, action), info["level"]) == action


def test_links_are_encoded_in_arrays_and_at_the_nominal_power():
    assert encode_action("MWMaxLink-v0", [0, 1], 2, 3).tolist() == [23, 73]
    assert decode_action("MWMaxLink-v0", [23, 73]).mode.tolist() == [0, 1]
    assert encode_action("MWMaxLinkPower-v0", 0, 0, 0) == 300
    with pytest.raises(ValueError, match="relay must be a whole number from 0 to 9"):
        encode_action("MWMaxLink-v0", 0, 0, 10)
    with pytest.raises(ValueError, match="idle action"):
        decode_action(scenario("MWMaxLinkTraffic-v0"), 100)
