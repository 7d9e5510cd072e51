import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from relay_env import SCENARIOS, CompactEnv, CompactView, evaluate, scenario
from relay_env.scenarios import ids_of
from tests.helpers import expects


@pytest.mark.parametrize("env_id", [*SCENARIOS][:10])
def test_a_twin_passes_both_checkers_and_plays_the_same_network(env_id):
    env, full = (
        gym.make(env_id.replace("-v", "Compact-v")),
        gym.make(env_id, observation="features"),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=True), sb3_check_env(env)
    config, rng, rewards = full.unwrapped.config, np.random.default_rng(0), []
    assert env.action_space.n == config.actions // config.relays
    env.reset(seed=1)
    seen, _ = full.reset(seed=1)
    for action in rng.integers(env.action_space.n, size=200):
        valid = env.unwrapped.action_masks()[action]
        _, reward, _, _, info = env.step(action)
        link, peers = info["link"], info["link"] // config.relays * config.relays
        rivals = np.where(seen["action_mask"], seen["link_reward"], -np.inf)[peers:][
            : config.relays
        ]
        assert rivals[link - peers] == rivals.max() > -np.inf
        assert info["redirected"] != valid
        assert not valid or link // config.links == action // config.clusters
        seen, physical, _, _, outcome = full.step(link)
        assert physical == info["physical_reward"]
        np.testing.assert_equal(outcome, {key: info[key] for key in outcome})
        rewards.append((info["mode"], info["outage"], info["dropped"], physical, reward))
    rewards = np.array(sorted(rewards))
    steps = np.diff(rewards, axis=0)
    alike = ~steps[:, :3].any(axis=1)
    assert (steps[alike, -1] >= 0).all() and 0.05 < rewards[:, -1].std() < 10


def test_the_better_modes_links_do_not_lure_a_learner():
    env, rewards = gym.make("MWMaxLinkDelayCompact-v0"), [[], []]
    env.reset(seed=0)
    for slot in range(800):
        _, reward, _, _, info = env.step(slot % 2 * 5)
        rewards[info["mode"]].append((info["physical_reward"], reward))
    lead = (np.mean(rewards[0], axis=0) - np.mean(rewards[1], axis=0)) / np.std(rewards[1], axis=0)
    assert lead[0] > 1 and abs(lead[1]) < 0.4


@pytest.mark.parametrize(("relays", "scale"), [(40, 0.6), (20, 0.9), (3, 1.5)])
def test_link_figures_are_magnified_where_links_are_few(relays, scale):
    env = CompactEnv(clusters=1, relays=relays, initial_fill=0)
    observation, _ = env.reset(seed=0)
    assert observation[1] == pytest.approx(-2.5 * scale)  # BC is masked, so shown as the worst


@expects("hardly depends on the link")
@given(
    st.fixed_dictionaries(
        {
            "clusters": st.sampled_from([1, 3]),
            "snr_db": st.sampled_from([-50, 5, 80]),
            "buffer_sharing": st.sampled_from(["cluster", "relay"]),
            "reward": st.sampled_from(["ber", "pep", "sum_rate", "goodput"]),
            "initial_fill": st.sampled_from([0, 1]),
        }
    )
)
def test_no_slot_idles_and_every_figure_is_bounded(fields):
    env = CompactEnv(relays=2, **fields)
    observation, _ = env.reset(seed=0)
    for action in np.random.default_rng(0).integers(env.action_space.n, size=20):
        assert observation in env.observation_space
        links, levels = observation[: 4 * fields["clusters"]].reshape(2, 2, -1)
        groups = (levels / 2.25 + 1) / 2 * 3
        assert (links <= links[:, :1]).all() and np.allclose(groups, groups.round(), atol=0.01)
        observation, reward, _, _, info = env.step(action)
        assert abs(reward) < 100 and not info["invalid_action"]


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_a_mended_twin_offers_every_valid_buffer_and_plays_the_same_network(env_id):
    env, full = gym.make([*ids_of(env_id)][-1]), gym.make(env_id)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env.unwrapped, skip_render_check=True)
    config, rng = full.unwrapped.config, np.random.default_rng(0)
    env.reset(seed=1)
    seen, _ = full.reset(seed=1)
    for action in rng.integers(env.action_space.n, size=100):
        offered, reach = env.unwrapped._ranking.links[0, 0], config.links // config.buffers
        valid = np.flatnonzero(seen["action_mask"])
        valid = valid[:-1] if config.reward == "backlog" and len(valid) > 1 else valid
        assert {*offered // reach} == {*valid // reach}
        info = env.step(action)[4]
        seen, physical, _, _, outcome = full.step(info["link"])
        assert physical == info["physical_reward"]
        np.testing.assert_equal(outcome, {key: info[key] for key in outcome})


def test_the_mended_deadline_twin_shows_links_above_their_floor():
    shares = []
    for version in (0, 1):
        envs = gym.make_vec(f"MWMaxLinkDeadlineCompact-v{version}", 256)
        links = envs.reset(seed=0)[0][:, :5]
        shares.append((links == links.min()).mean())
    assert shares[0] > 0.8 and shares[1] < 0.1


@pytest.mark.parametrize("env_id", ["MWMaxLinkDelay-v0", "MWMaxLinkDelayCompact-v1"])
@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, 2, **k)])
def test_options_change_the_network_from_that_reset_on(make, env_id):
    env, made = make(env_id), make(env_id, snr_db=9, delay_weight=0.01)
    env.reset(seed=4), made.reset(seed=4), made.action_space.seed(0)
    for options in ({"snr_db": 9, "delay_weight": 0.01}, None):
        np.testing.assert_equal(env.reset(options=options), made.reset())
        action = made.action_space.sample()
        np.testing.assert_equal(env.step(action), made.step(action))
    for options, words in (
        ({"clusters": 2}, "spaces"),
        ({"snr": 1}, "snr_db"),
        ({"snr_db": 99}, "snr_db"),
    ):
        with pytest.raises(ValueError, match=f"options.*{words}"):
            env.reset(options=options)
    assert env.unwrapped.config.snr_db == 9
    np.testing.assert_equal(env.step(action), made.step(action))


@pytest.mark.filterwarnings("ignore:the intervals of")
def test_pinned_scales_stay_with_an_environment_and_its_model():
    pinned, free = (CompactEnv(clusters=2, scales=scales) for scales in ({"snr_db": 5}, None))
    layouts = [
        (env.view.layout.unit, env.reset(options={"snr_db": 2}), env.view.layout.unit)
        for env in (pinned, free)
    ]
    assert layouts[0][0] == layouts[0][2] == layouts[1][0] != layouts[1][2]
    config, run = scenario("MWMaxLink-v0", clusters=2, snr_db=2), {"slots": 400, "replicas": 2}
    model, other = (PPO("MlpPolicy", env, seed=0) for env in (pinned, free))
    with pytest.warns(UserWarning, match="does not keep those scales"):
        measured_anew = evaluate(other, config, **run).reward
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the model")
        kept = evaluate(model, config, **run).reward
        view = CompactView(config, scales={"snr_db": 5})
        assert kept == evaluate(other, config, compact=view, **run).reward != measured_anew


def test_a_compact_observation_and_mask_never_change_once_returned():
    env = CompactEnv(clusters=2, relays=3, deadline=5, reward="goodput")
    kept = [env.reset(seed=0)[0], env.action_masks()]
    copies = [part.copy() for part in kept]
    later = [env.step(0)[0] for _ in range(8)]
    assert all(map(np.array_equal, kept, copies)) and not np.array_equal(later[-1], kept[0])
