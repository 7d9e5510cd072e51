"""A user's mechanism acts as it was written, or is refused by name."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import baselines
from relay_env import Config, Mechanism, RelayEnv, RelayVectorEnv, evaluate
from relay_env.support.plugins import Bound
from tests.helpers import assert_near, first_valid

SMALL = Config(clusters=2, relays=3)


def play(mechanism, slots=10):
    envs = RelayVectorEnv(4, SMALL, mechanisms=mechanism)
    observation, _ = envs.reset(seed=0)
    for _ in range(slots):
        observation, *_, info = envs.step(first_valid(observation))
    return info


class Jammer(Mechanism):
    fault: str = "none"

    def counts(self, network, slot):
        return network.uniform("jam") < 0.8

    def chances(self, links):
        wrong = {"NaN": np.nan, "percent": 80, "negative": -0.2, "shape": np.full((1, 5), 0.8)}
        return None if self.fault == "no return" else wrong.get(self.fault, 0.8)


def test_chances_scale_the_success_of_each_link_and_must_be_probabilities():
    def success(*mechanisms):
        env = RelayEnv(SMALL, observation="full", reward="goodput", mechanisms=mechanisms)
        return env.reset(seed=0)[0]["link_success"]

    np.testing.assert_allclose(success(Jammer()), 0.8 * success(), rtol=1e-5, atol=1e-30)
    for fault in ("NaN", "percent", "negative", "shape", "no return"):
        with pytest.raises(ValueError, match=r"Jammer: chances\(\)"):
            success(Jammer(fault=fault))


def test_two_instances_draw_independently():
    config = SMALL.replace(mechanisms=[Jammer(), Jammer()])
    assert_near(evaluate(baselines.MWMaxLink(config), config, 20_000).outage, 1 - 0.8**2)


class Writer(Mechanism):
    target: str

    def after(self, network, slot):
        (network.levels if self.target == "levels" else network.channels()[0])[:] = 0


@pytest.mark.parametrize("target", ["levels", "channels"])
def test_a_write_that_would_change_nothing_is_refused(target):
    with pytest.raises(ValueError, match=r"Writer: after\(\).*read-only.*copy"):
        play(Writer(target=target))


class PooledFigure(Mechanism):
    def figures(self, network, slot):
        return {"held": network.levels.sum()}


class PooledReward(Mechanism):
    constant: bool = False

    def reward(self, network, slot):
        return -np.log(2) if self.constant else -float(network.levels.sum())


@pytest.mark.filterwarnings("error")
def test_a_sum_over_the_whole_batch_is_refused_and_a_constant_is_not():
    with pytest.raises(ValueError, match=r"PooledFigure: held is one value.*axis=1"):
        play(PooledFigure())
    with pytest.raises(ValueError, match=r"PooledReward: reward\(\) is one value"):
        play(PooledReward())
    np.testing.assert_allclose(play(PooledReward(constant=True))["penalty"], np.log(2), rtol=1e-6)


class Load(Mechanism):
    def figures(self, network, slot):
        return {"load": network.levels.mean(axis=1)}


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_alike_after_figures_were_taken(copier):
    env = gym.make("MWMaxLinkCompact-v1", clusters=2, relays=3, mechanisms=Load())
    env.reset(seed=0), env.step(0)
    twin = copier(env)
    assert [twin.step(1)[1] for _ in range(9)] == [env.step(1)[1] for _ in range(9)]


class Toll(Mechanism):
    def __init__(self, cost=0.0):
        self.cost = cost

    def reward(self, network, slot):
        return np.full(network.rows, -self.cost)


class TollInDecibels(Toll):
    def __init__(self, cost=0.0):
        self.cost = 10 ** (cost / 10)


THREE_DECIBELS = TollInDecibels(3)


def test_an_init_is_never_applied_twice():
    np.testing.assert_array_equal(play(Toll(3))["penalty"], 3)
    for mechanism in (THREE_DECIBELS, f"{__name__}:THREE_DECIBELS"):
        with pytest.raises(ValueError, match=r"TollInDecibels.*__init__"):
            play(mechanism)
    np.testing.assert_allclose(play(f"{__name__}:TollInDecibels(cost=20)")["penalty"], 100)


def test_a_file_name_is_refused_with_the_form_to_use():
    with pytest.raises(ValueError, match="module:name, as in mine:Toll"):
        play("mine.py:Toll")


def rate_times(factor):
    """A reward as a notebook's cell defines it: anew each time, under one name."""
    return Bound("__main__:earned", lambda outcome: factor * outcome["rate"])


def test_a_reset_plays_code_that_was_redefined_under_its_old_name():
    def toll(cost):
        reward = {"reward": lambda self, network, slot: -cost}
        return Bound("__main__:Toll", type("Toll", (Mechanism,), reward))

    env = RelayEnv(SMALL, mechanisms=[toll(1)], reward=rate_times(1))
    for options, factor, cost in [
        ({"mechanisms": [toll(5)]}, 1, 5),
        ({"reward": rate_times(2)}, 2, 5),
    ]:
        _, reward, _, _, info = env.step(first_valid(env.reset(seed=0, options=options)[0]))
        assert reward == pytest.approx(factor * info["rate"] - cost)


def test_a_redefined_reward_gives_its_own_link_rewards_from_the_csi():
    observation = RelayEnv(SMALL).reset(seed=0)[0]
    best, worst = (baselines.Greedy(SMALL.replace(reward=rate_times(f))) for f in (0.01, -0.01))
    rates = RelayEnv(SMALL, reward="sum_rate", observation="features").reset(seed=0)[0][
        "link_reward"
    ]
    assert (best(observation), worst(observation)) == (rates.argmax(), rates.argmin())
