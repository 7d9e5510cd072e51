import numpy as np
import pytest

from baselines import Backpressure, BufferState, ChannelInversion, MWMaxLink, Optimal, best_rule
from baselines.population import Population
from relay_env import Config, compare, evaluate, scenario
from tests.helpers import standard_error

SMALL = Config(clusters=2, relays=3)


@pytest.mark.long
def test_the_best_rule_comes_near_the_optimum():
    config = SMALL.replace(delay_weight=3e-4)
    rules = {"paper": MWMaxLink(config), "rule": best_rule(config), "best": Optimal(config)}
    paper, rule, best = compare(rules, config, 100_000).values()
    assert rule.gap_closed(paper, best).mean > 0.97 and rule.difference(best).low <= 0


@pytest.mark.parametrize(
    "fields",
    [
        {"cluster_gain_db": (1, -1), "delay_weight": 1e-3},
        {
            "delay_weight": 1e-3,
            "buffer_sharing": "relay",
            "power_levels_db": (0, 3),
            "energy_weight": 1e-3,
        },
        {"target_rate": 1.2, "reward": "outage", "delay_weight": 0.01},
        {"feedback_delay": 1, "doppler": 0.1},
    ],
    ids=str,
)
@pytest.mark.long
def test_tuning_sees_the_reward_that_the_network_gives(fields):
    config = SMALL.replace(**fields)
    rule = Backpressure(config, {"base": 0.5})
    earned = evaluate(rule, config, 32_000, replicas=32).reward
    seen = Population(rule, 64, 1).rewards(np.array([[*rule.numbers.values()]]), 0)[0]
    assert abs(seen - earned.mean) < 6 * standard_error(earned)


@pytest.mark.parametrize(
    ("fills", "failing", "action"),
    [
        ((1, 0, 2), [], 1),
        ((1, 1, 3), [], 5),
        ((1, 0, 2), [1, 0], 5),
        ((1, 1, 2), [0, 1, 3, 4, 5], 2),
    ],
)
def test_the_buffer_state_rule_moves_the_furthest_buffer_that_a_good_link_reaches(
    fills, failing, action
):
    observation = {
        "buffer": np.array(fills) / 3,
        "action_mask": np.r_[np.less(fills, 3), np.greater(fills, 0)],
        "distance": np.ones(6),
        "link_reward": -1.0 * np.isin(range(6), failing),
    }
    assert BufferState(scenario("OneWayMaxLink-v0")).predict(observation)[0] == action


def test_inversion_gives_weaker_links_more_power():
    config = SMALL.replace(power_levels_db=(3, 0, -3))
    observation = {"buffer": np.zeros(2), "action_mask": np.tile(np.repeat([1, 0], 6), 3)}
    actions = (
        ChannelInversion(config).predict(observation | {"distance": np.full(36, d)})[0]
        for d in (1e-3, 1e3)
    )
    assert [action // 12 for action in actions] == [0, 2]


def test_an_unknown_number_is_named():
    with pytest.raises(ValueError, match="did you mean 'level'"):
        Backpressure(SMALL, {"levels": 1})


@pytest.mark.parametrize("candidates", [3, 9, 13])
def test_every_candidate_of_a_tuning_plays_the_same_channels(candidates):
    rule = Backpressure(SMALL)
    points = np.tile([*rule.numbers.values()], (candidates, 1))
    rewards = Population(rule, 1, 32).rewards(points, 0)
    assert rewards.shape == (candidates,) and np.ptp(rewards) == 0
