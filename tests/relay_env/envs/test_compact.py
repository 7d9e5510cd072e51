import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from relay_env import SCENARIOS, CompactEnv
from relay_env.scenarios import compact_id


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_a_twin_passes_both_checkers_and_plays_the_same_network(env_id):
    env, full = gym.make(compact_id(env_id)), gym.make(env_id, observation="features")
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
        assert physical == info["physical_reward"] and outcome.items() <= info.items()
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
    assert env.view.could_show(observation)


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
        assert observation in env.observation_space and env.view.could_show(observation)
        observation, reward, _, _, info = env.step(action)
        assert abs(reward) < 100 and not info["invalid_action"]
