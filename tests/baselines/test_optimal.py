import itertools
import math

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import agents
from baselines import BufferAwareMaxLink, Greedy, MWMaxLink, NoOptimumError, Optimal, TWMaxLink
from baselines.solver.iteration import Samples
from baselines.solver.model import by_queues
from baselines.solver.states import Kinds
from relay_env import Config, RelayEnv, channel_views, compare, evaluate, phy, scenario
from relay_env.features.posterior import expected_link_reward
from tests import literal
from tests.helpers import expects, long, standard_error


def linear_program(terms, buffers, depth, delay_weight):
    """The best long-run reward, over how often each (levels, sample, option) occurs."""
    states, samples = list(itertools.product(range(depth + 1), repeat=buffers)), terms.shape[1]
    rewards, columns = [], []
    for (at, levels), sample, option in itertools.product(
        enumerate(states), range(samples), range(2 * buffers)
    ):
        after = list(levels)
        after[option % buffers] += 1 if option < buffers else -1
        if tuple(after) in states:
            column = np.zeros((len(states), samples))
            column[at, sample] += 1
            column[states.index(tuple(after))] -= 1 / samples
            columns.append(np.append(column, 1))
            rewards.append(terms[option, sample] - delay_weight * sum(after))
    balance = sparse.csr_array(np.transpose(columns))
    return -linprog(-np.array(rewards), A_eq=balance, b_eq=np.eye(balance.shape[0])[-1]).fun


@pytest.mark.parametrize("delay_weight", [0, 0.02, 5])
@pytest.mark.parametrize("alike", [True, False])
def test_value_iteration_matches_a_linear_program(alike, delay_weight):
    config = Config(
        clusters=2,
        relays=1,
        antennas=1,
        buffer_size=2,
        delay_weight=delay_weight,
        cluster_gain_db=[0, 0 if alike else 1],
    )
    terms = -np.random.default_rng(0).exponential([[1], [3], [2], [0.5]], (4, 20))
    if alike:  # each sample comes with its mirror image, so the two clusters are exchangeable
        terms = np.hstack([terms, terms[[1, 0, 3, 2]]])
    learned = by_queues(config, Kinds.by_gains(config))
    assert len(learned.states) == (6 if alike else 9)
    gain = learned.model.best_gain(Samples.certain(terms), 1e-6).mean
    assert gain == pytest.approx(linear_program(terms, 2, 2, delay_weight), rel=1e-4)


def test_with_no_choice_the_prediction_is_the_closed_form():
    config = Config(clusters=1, relays=1, antennas=1, buffer_size=1, ma_gain_db=60, snr_db=0)
    predicted = Optimal(config).predicted_reward
    assert abs(predicted.mean + (1 - np.sqrt(1 / 2)) / 4) < 4 * standard_error(predicted)


SMALL = {"clusters": 2, "relays": 3}


@expects("backlog differs between", "the intervals of")
@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"snr_db": 10},
        {"delay_weight": 1e-4},
        SMALL | {"reward": "pep"},
        SMALL | {"reward": "sum_rate", "delay_weight": 0.05},
        SMALL | {"buffer_sharing": "relay", "delay_weight": 1e-3},
        SMALL | {"cluster_gain_db": [1, -1], "reciprocal": True},
        SMALL | {"csi_beta": 0.5, "snr_db": 8},
        SMALL | {"target_rate": 1.8, "reward": "outage", "delay_weight": 0.01},
        long(SMALL | {"broadcast": "alamouti", "antennas": 1}),
        long(
            SMALL
            | {
                "exchange": "one-way",
                "csi_beta": 0.2,
                "power_levels_db": (0, 3),
                "energy_weight": 2e-3,
            }
        ),
        long({"clusters": 1, "relays": 2, "csi_beta": 0.5, "reward": "pep"}),
        {"clusters": 1, "relays": 2, "csi_beta": 0.5, "reward": "sum_rate"},
    ],
    ids=str,
)
@pytest.mark.long
def test_the_optimum_earns_its_prediction_and_no_rule_beats_it(fields):
    config = Config(**fields)
    optimal = Optimal(config)
    rivals = MWMaxLink(config), TWMaxLink(config), Greedy(config), BufferAwareMaxLink(config, 0.2)
    best, *others = compare(
        dict(enumerate([optimal, *rivals])), config, 50_000, replicas=64
    ).values()
    error = math.hypot(standard_error(best.reward), standard_error(optimal.predicted_reward))
    assert abs(best.reward.mean - optimal.predicted_reward.mean) < 3.5 * error
    assert all(other.difference(best).low <= 0 for other in others)


@pytest.mark.parametrize(
    ("fields", "figure", "expected"),
    [({}, "ber_bound", 1.69e-3), ({"delay_weight": 1e-4}, "delay", 7.3)],
)
def test_the_optimum_has_an_independent_prototypes_figures(fields, figure, expected):
    config = Config(**fields)
    assert getattr(evaluate(Optimal(config), config), figure).mean == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.long
def test_the_shipped_agent_does_not_beat_the_optimum():
    config = scenario("MWMaxLinkDelay-v0")
    results = compare(
        {"agent": agents.load("MWMaxLinkDelay-v0"), "best": Optimal(config)}, config, 50_000
    )
    assert results["agent"].difference(results["best"]).low <= 0


@pytest.mark.parametrize(
    ("reward", "tolerance"), [("ber", 0.03), ("pep", 0.25), ("sum_rate", 0.02)]
)
def test_the_expected_reward_given_the_estimate_equals_a_mean_over_channels(reward, tolerance):
    env = RelayEnv(clusters=1, relays=1, csi_beta=0.5, snr_db=9, reward=reward, ma_gain_db=-1)
    config, (observation, _) = env.config, env.reset(seed=2)
    estimate, energy, error = (
        channel_views(observation, config).ma[0, 0],
        config.energy_per_antenna,
        0.5 / 10**0.9,
    )
    kappa = 10**-0.1 / (10**-0.1 + error)
    true = kappa * estimate + np.sqrt(kappa * error) * literal.rayleigh(
        np.random.default_rng(0), 100_000, 4, 4
    )
    samples = {
        "ber": lambda: (
            -phy.link_error(true, energy, np.broadcast_to(estimate, true.shape), xor=True)
        ),
        "pep": lambda: -literal.pep(phy.min_distance(true), energy),
        "sum_rate": lambda: [literal.rate(h, energy) for h in true[:2000]],
    }[reward]()
    found = expected_link_reward(config, {key: value[None] for key, value in observation.items()})
    assert found[0, 0] == pytest.approx(np.mean(samples), rel=tolerance)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"reward": "goodput"}, "goodput"),
        ({"deadline": 9}, "deadline"),
        ({"doppler": 0.1}, "doppler"),
        ({"coherence_slots": 2}, "coherence_slots"),
        ({"feedback_delay": 1}, "feedback_delay"),
        ({"rician_k": 1}, "rician_k"),
        ({"fairness_weight": 1}, "fairness_weight"),
        ({"csi_beta": 1, "receiver": "zf"}, "ML"),
        ({"buffer_sharing": "relay"}, "limit"),
        ({"clusters": 1000, "buffer_size": 100}, "limit"),
        (SMALL | {"snr_db": 40, "reciprocal": True}, "too rare"),
        (SMALL | {"snr_db": -5, "csi_beta": 1}, "cap"),
    ],
    ids=str,
)
def test_it_refuses_where_it_would_not_be_optimal(fields, reason):
    with pytest.raises(NoOptimumError, match=reason):
        Optimal(Config(**fields))
