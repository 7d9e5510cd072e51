import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from baselines import MWMaxLink
from relay_env import SCENARIOS, RelayEnv
from relay_env.envs.rendering import RENDERERS
from tests.helpers import SAMPLES, assert_same, expects, first_valid, random_valid


@pytest.mark.parametrize("observation", ["csi", "features", "full"])
@pytest.mark.parametrize("env_id", SCENARIOS)
def test_both_checkers_pass_without_a_warning(env_id, observation):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(
            gym.make(env_id, observation=observation).unwrapped,
            skip_render_check=observation != "features",
        )
        warnings.filterwarnings("ignore", "Your observation hop_distance has an unconventional")
        sb3_check_env(gym.make(env_id, observation=observation))


def test_an_episode_is_truncated_after_a_thousand_slots_and_the_next_one_differs():
    env = gym.make("MWMaxLink-v0")
    first, _ = env.reset(seed=0)
    ends = [env.step(0)[2:4] for _ in range(1000)]
    assert ends == [(False, False)] * 999 + [(False, True)]
    assert (env.reset()[0]["csi_ma"] != first["csi_ma"]).mean() > 0.99


@pytest.mark.parametrize(
    "action", [-1, 100, 2**70, np.uint64(2**63), 1.0, "1", None, True, [0, 1], np.nan], ids=repr
)
def test_a_bad_action_raises_and_changes_nothing(action):
    env, twin = RelayEnv(), RelayEnv()
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert_same(env.step(np.array(3, np.int32))[0], twin.step(3)[0])


def test_stepping_before_a_reset_says_so():
    with pytest.raises(RuntimeError, match="reset"):
        RelayEnv().step(0)


@expects("dropping groups", "hardly depends on the link")
@given(
    st.fixed_dictionaries(
        {
            "snr_db": st.sampled_from([-50, -30, 0, 60, 80]),
            "antennas": st.integers(1, 3),
            "csi_beta": st.sampled_from([0, 100]),
            "ma_gain_db": st.sampled_from([-60, 0, 60]),
            "reward": st.sampled_from(["ber", "pep", "sum_rate", "goodput"]),
            "receiver": st.sampled_from(["ml", "zf", "mmse-sic"]),
            "observation": st.sampled_from(["csi", "features", "full"]),
            "feedback_delay": st.sampled_from([0, 1]),
            "target_rate": st.sampled_from([None, 1]),
            "power_levels_db": st.sampled_from([(0,), (-30, 30)]),
            "rician_k": st.sampled_from([0, 5]),
            "doppler": st.sampled_from([None, 0, 0.2]),
            "deadline": st.sampled_from([None, 2]),
            "fairness_weight": st.sampled_from([0, 1]),
        }
    )
)
@pytest.mark.long
def test_extreme_settings_stay_finite_and_inside_the_space(fields):
    env = RelayEnv(clusters=2, relays=3, **fields)
    (observation, _), rng = env.reset(seed=0), np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(10):
            assert observation in env.observation_space
            observation, reward, _, _, info = env.step(random_valid(rng, observation))
            assert np.isfinite([reward, *info.values()]).all()


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_a_returned_observation_never_changes(env_id):
    env = gym.make(env_id)
    observation, _ = env.reset(seed=0)
    kept = copy.deepcopy(observation)
    for _ in range(5):
        env.step(0)
    env.reset()
    assert_same(observation, kept)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("env_id", SCENARIOS)
def test_a_copy_continues_the_same_trajectory(env_id, clone):
    env, rng = gym.make(env_id), np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    for _ in range(11):
        observation = env.step(random_valid(rng, observation))[0]
    twin = clone(env)
    for _ in range(20):
        action = random_valid(rng, observation)
        (observation, *rest), (other, *other_rest) = env.step(action), twin.step(action)
        assert_same(observation, other)
        assert data_equivalence(tuple(rest), tuple(other_rest), exact=True)
    assert_same(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_channels_depend_on_neither_the_actions_nor_the_kind_of_observation(env_id):
    env, other = (gym.make(env_id, observation=kind, pilots="all") for kind in ("csi", "features"))
    (first, _), (second, _), rng = env.reset(seed=4), other.reset(seed=4), np.random.default_rng(0)
    for _ in range(20):
        np.testing.assert_array_equal(first["distance"], second["distance"])
        first, second = env.step(first_valid(first))[0], other.step(rng.integers(5))[0]


def test_data_and_noise_do_not_depend_on_earlier_actions():
    infos = []
    for detour in ([10, 20, 60], [99, 99, 30]):
        env = RelayEnv(snr_db=-5, initial_fill=0)
        env.reset(seed=0)
        infos.append([env.step(action)[4] for action in [*detour, 0, 50]][-1])
    assert infos[0]["bit_errors"] == infos[1]["bit_errors"] > 0


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_an_ids_seeded_trajectory_is_the_released_one(env_id):
    """A snapshot, not a proof: it fails when a change needs a new version of the id."""
    env, rng = gym.make(env_id), np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    for reward, bit_errors in json.loads((SAMPLES / "trajectories.json").read_text())[env_id]:
        observation, earned, _, _, info = env.step(random_valid(rng, observation))
        assert (earned, info["bit_errors"]) == (pytest.approx(reward, rel=1e-4), bit_errors)


def test_text_shows_the_link_and_the_buffers():
    env = gym.make("MWMaxLink-v0", clusters=2, render_mode="ansi")
    env.reset(seed=0)
    env.step(13)
    assert env.render() == "slot 1: MA, cluster 1 -> relay 3\ncluster 0 [#..]\ncluster 1 [##.]\n"


@pytest.mark.parametrize(
    "fields", [{}, {"buffer_sharing": "relay"}, {"clusters": 40, "relays": 40}]
)
def test_the_picture_follows_the_network(fields):
    env = gym.make("MWMaxLink-v0", render_mode="rgb_array", **fields)
    observation, _ = env.reset(seed=0)
    before = env.render()
    env.step(MWMaxLink(env.unwrapped.config).predict(observation)[0])
    after = env.render()
    assert (after.shape, after.dtype) == ((480, 800, 3), np.uint8)
    assert (before != after)[100:].any()


def test_the_picture_has_the_episodes_errors_and_each_links_distance(monkeypatch):
    monkeypatch.setitem(RENDERERS, "rgb_array", lambda scene: scene)
    options = {"snr_db": -3, "initial_fill": 0, "render_mode": "rgb_array"}
    env, batch = RelayEnv(**options), gym.make_vec("MWMaxLink-v0", 2, **options)
    for _ in range(2):  # the second episode counts anew
        env.reset(seed=4), batch.reset(seed=3)
        steps = [env.step(action) for action in (0, 50, 10, 60)]
        for action in (0, 50, 10, 60):
            batch.step(np.array([0, action]))
        for scene in (env.render(), batch.render()[1]):
            assert scene.bit_errors == sum(step[4]["bit_errors"] for step in steps) > 0
            assert scene.bits == 2 * 4 * 100
            np.testing.assert_allclose(scene.distances.ravel(), steps[-1][0]["distance"], 1e-4)


def test_record_video_writes_a_film(tmp_path):
    env = gym.wrappers.RecordVideo(
        gym.make("MWMaxLink-v0", render_mode="rgb_array"), str(tmp_path / "v")
    )
    env.reset(seed=0)
    env.step(0)
    env.close()
    assert next(tmp_path.glob("v/*.mp4")).stat().st_size > 1000
