"""A mechanism that does nothing changes nothing, on any environment."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import agents
import baselines
from agents.central.critic import inputs_for
from relay_env import SCENARIOS, Mechanism, evaluate, scenario
from tests.helpers import first_valid

pytestmark = pytest.mark.filterwarnings(
    "ignore:the intervals of", "ignore:.*out of date", "error:.*was built for"
)
QUICK = "TWMaxLink-v0", "OneWayMaxLink-v0"
IDS = [pytest.param(name, marks=() if name in QUICK else pytest.mark.long) for name in SCENARIOS]


class Nothing(Mechanism):
    pass


class Onlooker(Mechanism):
    def figures(self, network, slot):
        return {"wrong_bits": slot["bit_errors"]}


def trajectory(env):
    steps = [env.reset(seed=0)]
    for _ in range(20):
        observation = steps[-1][0]
        steps.append(env.step(first_valid(observation) if isinstance(observation, dict) else 0))
    return steps


@pytest.mark.parametrize("env_id", IDS)
def test_the_spaces_and_the_trajectories_stay(env_id):
    compact = env_id.replace("-v0", "Compact-v0")
    for name, fields in [(env_id, {}), (env_id, {"observation": "full"}), (compact, {})]:
        plain, added = (gym.make(name, mechanisms=own, **fields) for own in ((), Nothing))
        assert plain.observation_space == added.observation_space
        assert plain.action_space == added.action_space
        assert data_equivalence(trajectory(plain), trajectory(added), exact=True)


@pytest.mark.long
@pytest.mark.parametrize("env_id", SCENARIOS)
def test_the_baselines_and_the_agents_stay(env_id):
    def outcome(config):
        policies = baselines.best_rule(config), agents.load(env_id, config)
        brief = {"slots": 800, "replicas": 4, "warmup": 20}
        rewards = [evaluate(policy, config, **brief).reward for policy in policies]
        return rewards, inputs_for("value", config)

    plain = outcome(scenario(env_id))
    assert [outcome(scenario(env_id, mechanisms=own)) for own in (Nothing, Onlooker)] == [plain] * 2


@pytest.mark.parametrize("env_id", IDS)
def test_the_upper_bound_stays(env_id):
    plain, added = (baselines.ceiling(scenario(env_id, mechanisms=own)) for own in ((), Nothing))
    assert plain == added


def test_an_onlooker_sees_the_real_bit_errors():
    config = scenario("TWMaxLink-v0", mechanisms=Onlooker, initial_fill=0)
    result = evaluate(baselines.MWMaxLink(config), config, 10_000)
    np.testing.assert_allclose(result.wrong_bits.mean * result.slots, result.bit_errors)
    assert result.bit_errors
