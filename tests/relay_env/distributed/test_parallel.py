"""The PettingZoo environment and its batched form."""

import pickle
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test, state_test
from pettingzoo.utils import parallel_to_aec

from relay_env import SCENARIOS, Config, parallel_env, parallel_vector_env
from relay_env.distributed.contention import Contention
from tests.helpers import assert_same, long

ID = "OneWayDistributed-v0"
QUICK = ID, "MWMaxLinkTraffic-v0", "MWMaxLink-v0"
REFUSED = "MWMaxLinkPower-v0", "OneWaySuccessive-v0", "OneWayNOMA-v0"  # levels, and joint actions
IDS = [i if i in QUICK else long(i) for i in SCENARIOS if i not in REFUSED]


def literal_winner(actions, mask, clusters, relays, minislots):
    """The central action or None, and whether there was a collision."""
    bids = {}
    for relay, action in enumerate(actions):
        timer, link = divmod(action, 2 * clusters)
        if timer < minislots and mask[link * relays + relay]:
            bids.setdefault(timer, []).append(link * relays + relay)
    earliest = bids[min(bids)] if bids else []
    return earliest[0] if len(earliest) == 1 else None, len(earliest) > 1


def sparse_actions(rng, env):
    """Often silent, so that wins, collisions and silence all occur."""
    silence = env.action_space("relay_0").n - 1
    sends = rng.random(len(env.agents)) < 3 / len(env.agents) ** 0.9 / 1.5
    return dict(
        zip(
            env.agents,
            np.where(sends, rng.integers(silence, size=len(sends)), silence),
            strict=True,
        )
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", IDS)
def test_pettingzoos_own_tests_pass_with_no_warning(env_id):
    parallel_api_test(parallel_env(env_id), 30)
    parallel_seed_test(lambda: parallel_env(env_id), 3)
    state_test(parallel_to_aec(parallel_env(env_id)), parallel_env(env_id), 3)


@given(st.integers(1, 3), st.integers(1, 5), st.integers(1, 4), st.integers(0, 2**32))
def test_the_single_earliest_valid_timer_wins(clusters, relays, minislots, seed):
    rng, contention = (
        np.random.default_rng(seed),
        Contention(Config(clusters=clusters, relays=relays), minislots),
    )
    masks = rng.integers(2, size=(20, 2 * clusters * relays))
    actions = rng.integers(2 * clusters * minislots + 1, size=(20, relays))
    contest = contention.resolve(actions, masks)
    for row in range(20):
        link, collided = literal_winner(actions[row], masks[row], clusters, relays, minislots)
        assert (contest.link[row], contest.collided[row]) == (
            -1 if link is None else link,
            collided,
        )
        assert (
            len(contention.earliest(actions[row], masks[row])) == contest.winner[row].sum()
            or collided
        )


@pytest.mark.parametrize("env_id", IDS)
def test_the_trajectory_is_the_central_one_under_the_winning_action(env_id):
    env, central, rng = parallel_env(env_id), gym.make(env_id), np.random.default_rng(1)
    config, met = env.config, set()
    env.reset(seed=5)
    observation, _ = central.reset(seed=5)
    for _ in range(150):
        actions, mask = sparse_actions(rng, env), observation["action_mask"]
        link, collided = literal_winner(actions.values(), mask, config.clusters, config.relays, 4)
        if link is None and not config.offers_idle and mask.all():
            actions = dict.fromkeys(env.agents, 8 * config.clusters) | {"relay_0": 0}
            link, collided = 0, False
        lost = len(mask) - 1 if config.offers_idle else mask.argmin()
        observation, reward, _, _, info = central.step(lost if link is None else link)
        local, rewards, _, _, infos = env.step(actions)
        flat = gym.spaces.flatten(central.observation_space, observation)
        np.testing.assert_array_equal(env.state()[: len(flat)], flat)
        assert set(rewards.values()) == {reward} and infos["relay_1"]["collision"] == collided
        assert all(infos["relay_0"][key] == info[key] for key in ("bit_errors", "stored", "moved"))
        assert local["relay_1"] in env.observation_space("relay_1")
        heard = local["relay_0"]["last_slot"].argmax()
        assert heard == (int(collided) if link is None else 2 + link // config.links)
        met.add(min(heard, 2))
    assert {0, 2} <= met and (1 in met or config.relays < 4)


def test_a_lost_slot_is_a_masked_action_even_where_none_is_masked():
    env = parallel_env("MWMaxLink-v0")
    before = env.reset(seed=0)[0]["relay_0"]
    assert before["action_mask"].all()
    after, rewards, _, _, infos = env.step(dict.fromkeys(env.agents, 0))
    assert rewards["relay_0"] == -1 and infos["relay_0"]["collision"]
    np.testing.assert_array_equal(after["relay_0"]["buffer"], before["buffer"])


@pytest.mark.parametrize("env_id", IDS)
def test_other_relays_channels_change_no_observation(env_id):
    relays = parallel_env(env_id).config.relays
    gains = [0, *np.linspace(3, 9, relays - 1)]
    envs = [parallel_env(env_id, relay_gain_db=each, observation="full") for each in (None, gains)]
    first, second = (env.reset(seed=3)[0] for env in envs)
    # These are calibrated on the whole network's statistics, which the gains change.
    fitted = {"expected_reward", "link_success", "tracked_success", "coming_success"}
    exact = first["relay_0"].keys() - (fitted if envs[0].config.declared.sends_bits else set())
    for slot in range(12):
        for key in exact:
            np.testing.assert_allclose(
                first["relay_0"][key], second["relay_0"][key], 1e-4, err_msg=key
            )
        assert (first["relay_1"]["distance"] != second["relay_1"]["distance"]).any()
        silent = dict.fromkeys(envs[0].agents, 8 * envs[0].config.clusters)
        actions = silent | {"relay_0": slot % 2 * envs[0].config.clusters}
        first, second = (env.step(actions)[0] for env in envs)


def test_each_relay_gets_its_own_columns():
    fields = {
        "clusters": 2,
        "relays": 3,
        "buffer_sharing": "relay",
        "reward": "goodput",
        "observation": "full",
    }
    local, _ = parallel_env("MWMaxLink-v0", **fields).reset(seed=0)
    central, _ = gym.make("MWMaxLink-v0", **fields).reset(seed=0)
    for relay in range(3):
        own = local[f"relay_{relay}"]
        assert own["distance"].tolist() == central["distance"][relay::3].tolist()
        for key in ("csi_ma", "csi_bc", "intact"):
            assert own[key].tolist() == central[key].reshape(2, 3, -1)[:, relay].ravel().tolist()
        assert own["relay"].argmax() == relay and len(own["buffer"]) == 6


@pytest.mark.parametrize(
    "bad",
    [{"relay_3": 9}, {"relay_3": -1}, {"relay_3": 1.0}, {"relay_3": None}, {"relay_3": [1, 2]}, {}],
)
def test_a_bad_action_names_its_agent_and_changes_nothing(bad):
    env, twin = parallel_env(), parallel_env()
    env.reset(seed=0), twin.reset(seed=0)
    good = dict.fromkeys(env.agents, 0)
    with pytest.raises(ValueError, match="relay_3"):
        env.step({agent: 0 for agent in env.agents if agent != "relay_3"} | bad)
    with pytest.raises(ValueError, match="relay_8"):
        env.step(good | {"relay_8": 0})
    assert_same(env.step(good)[0]["relay_3"], twin.step(good)[0]["relay_3"])


@pytest.mark.parametrize(
    ("env_id", "keywords", "cause"),
    [
        ("MWMaxLinkPower-v0", {}, "power_levels_db"),
        ("MWMaxLink-v0", {"broadcast": "alamouti"}, "broadcast"),
        ("MWMaxLinkCompact-v1", {}, "compact"),
        (ID, {"minislots": 0}, "minislots"),
        (ID, {"max_cycles": 0}, "max_cycles"),
        (ID, {"relay": 3}, "relays"),
    ],
)
def test_what_does_not_fit_is_refused_by_name(env_id, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        parallel_env(env_id, **keywords)


def test_options_change_the_network_and_unknown_ones_are_refused():
    env = parallel_env()
    env.reset(seed=0, options={"snr_db": 9})
    assert env.config.snr_db == 9
    with pytest.raises(ValueError, match="snr_db"):
        env.reset(options={"snr": 3})


def test_an_episode_ends_at_max_cycles_and_a_copy_goes_on_alike():
    env = parallel_env(max_cycles=2)
    env.reset(seed=0)
    env.step(actions := dict.fromkeys(env.agents, 0))
    twin = pickle.loads(pickle.dumps(env))
    last = env.step(actions)
    assert_same(last[0]["relay_2"], twin.step(actions)[0]["relay_2"])
    assert all(last[3].values()) and not env.agents
    with pytest.raises(RuntimeError, match="reset"):
        env.step(actions)


@pytest.mark.parametrize("env_id", [ID, "TWMaxLink-v0"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_equals_single_environments_across_episodes(env_id, mode):
    batch = parallel_vector_env(env_id, 3, max_episode_steps=6, autoreset_mode=mode)
    single, rng = parallel_env(env_id, max_cycles=6), np.random.default_rng(0)
    local, own = batch.reset(seed=10)[0], single.reset(seed=12)[0]
    for _ in range(19):
        assert local in batch.observation_space
        assert_same({key: value[2, 1] for key, value in local.items()}, own["relay_1"])
        np.testing.assert_array_equal(batch.state()[2], single.state())
        actions = np.minimum(rng.integers(16, size=batch.action_space.shape), 8)
        local, rewards, _, _, info = batch.step(actions)
        if single.agents:
            own, reward, _, _, infos = single.step(
                dict(zip(single.agents, actions[2], strict=True))
            )
            assert rewards[2] == reward["relay_0"]
            assert not single.agents or info["collision"][2] == infos["relay_0"]["collision"]
            if not single.agents and mode == "SameStep":
                own = single.reset()[0]
        else:
            own = single.reset()[0]
    with pytest.raises(ValueError, match="relay_1: action 9"):
        batch.step(np.where(np.arange(batch.config.relays) == 1, 9, 0 * actions))


def test_the_picture_shows_a_collision():
    frames = []
    for mode in ("ansi", "rgb_array"):
        env = parallel_env("TWMaxLink-v0", render_mode=mode)
        env.reset(seed=0)
        env.step(dict.fromkeys(env.agents, 6) | {"relay_2": 2, "relay_5": 3})
        frames.append(env.render())
    assert frames[0].startswith("slot 1: collision of relays 2, 5")
    assert (frames[1] == (0xD5, 0x5E, 0)).all(axis=2).any()


def test_without_pettingzoo_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(ImportError, match="multiagent"):
        parallel_env()
    parallel_vector_env().reset(seed=0)
