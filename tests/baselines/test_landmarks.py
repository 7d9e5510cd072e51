"""The field's systems against exact Markov chains and integrals, which were computed elsewhere."""

import itertools

import numpy as np
import pytest

import baselines
from baselines import AdaptiveLinkSelection, LuoTeh, MaxLink, MaxRatio, Optimal, Tian
from relay_env import Gain, Mechanism, evaluate, scenario
from relay_env.mechanisms import AdaptiveRate, Eavesdropper, Underlay
from tests.helpers import assert_near, long

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")
BASE = scenario("OneWayMaxLink-v0", packets="ideal", reward="goodput")
DIRECT = BASE.replace(snr_db=6, direct_gain_db=-3)
UNDERLAY = BASE.replace(snr_db=12, mechanisms=Underlay(cap_db=-3))
SECRECY = BASE.replace(snr_db=15, mechanisms=Eavesdropper(snr_db=5))
ADAPTIVE = BASE.replace(
    relays=1, buffer_size=8, snr_db=10, bc_gain_db=-5, target_rate=0.5, mechanisms=AdaptiveRate()
)
DEEPER = BASE.replace(snr_db=6, buffer_size=4)
TRAFFIC = {"queue_size": 8, "reward": "backlog", "loss_weight": 20, "initial_fill": 0}
LOADED = BASE.replace(relays=8, buffer_size=4, snr_db=2.7, arrival_rate=0.3, **TRAFFIC)


class DirectFirst(MaxLink):
    def scores(self, observation):
        distance = observation["distance"].copy()
        distance[:, -1] *= np.where(distance[:, -1] / 4 * 10**0.6 >= 3, 1e6, 0)
        return distance


@pytest.mark.parametrize(
    ("config", "rule", "throughput", "outage", "delay"),
    [
        (DIRECT, MaxLink, 0.50137, 0.04744, 8.975),
        (DIRECT, baselines.SwitchedMaxLink, 0.50137, 0.04744, 8.975),
        (DIRECT, DirectFirst, 0.58753, 0.04727, 7.659),
        (UNDERLAY, MaxLink, 0.49448, 0.01104, 8.259),
        (SECRECY, MaxRatio, 0.49105, 0.01791, 8.065),
        (ADAPTIVE, AdaptiveLinkSelection, 0.93953, 0.08783, 4.714),
        (DEEPER, LuoTeh, 0.48750, 0.02500, 8.568),
        (DEEPER, Tian, 0.45950, 0.08099, 3.339),
    ],
)
def test_a_published_scheme_has_its_exact_values(config, rule, throughput, outage, delay):
    result = evaluate(rule(config), config, 400_000)
    assert_near(result.throughput, throughput)
    assert_near(result.outage, outage)
    assert_near(result.delay, delay)


@pytest.mark.parametrize(
    ("config", "reward"),
    [
        (DIRECT, 0.60027),
        (UNDERLAY, (1 - 0.00202) / 2),
        (UNDERLAY.replace(reward="outage"), -0.00202),
        (SECRECY, (1 - 0.00407) / 2),
        (SECRECY.replace(reward="outage"), -0.00407),
        (ADAPTIVE, 0.98354),
        long(LOADED, -2.61),
    ],
)
@pytest.mark.long
def test_the_optimum_has_its_exact_value_and_earns_it(config, reward):
    optimal, slack = Optimal(config), 0.002 * (config is LOADED)  # that one has three digits
    assert_near(optimal.predicted_reward, reward, slack)
    assert baselines.ceiling(config) == optimal.predicted_reward
    assert_near(evaluate(optimal, config, 200_000).reward, reward, slack)


@pytest.mark.long
def test_rare_outages_are_sampled_for_longer_and_rarer_ones_are_refused():
    """A cap that never binds leaves the plain network, whose optimum has a solver of its own."""
    plain = BASE.replace(reward="outage", snr_db=10)
    capped = plain.replace(mechanisms=Underlay(cap_db=60))
    assert_near(Optimal(capped).predicted_reward, Optimal(plain).predicted_reward.mean, 0.02)
    with pytest.raises(baselines.NoOptimumError, match="too rare"):
        Optimal(capped.replace(snr_db=30))


def test_the_weight_of_adaptive_link_selection_balances_endless_buffers():
    rule = AdaptiveLinkSelection(ADAPTIVE)
    assert rule.weights[0] == pytest.approx(0.3133, abs=0.002)
    assert rule.endless_rate == pytest.approx(0.68963, abs=0.003)


def test_switched_max_link_weighs_the_direct_link():
    shares = [
        evaluate(baselines.SwitchedMaxLink(DIRECT, weight), DIRECT, 20_000).direct_share.mean
        for weight in (0, 1, 10)
    ]
    assert 0 == shares[0] < shares[1] < shares[2]


def best_by_brute_force(chances, depth):
    """The most throughput of two relays, whose links [mode, relay] work with these chances."""
    value = np.zeros((depth + 1, depth + 1))
    for _ in range(600):
        new = np.zeros_like(value)
        for state, good in itertools.product(np.ndindex(value.shape), np.ndindex(2, 2, 2, 2)):
            options = [value[state]]  # it may idle
            for (mode, relay), works in zip(np.ndindex(2, 2), good, strict=True):
                after = list(state)
                after[relay] += 1 - 2 * mode
                if works and 0 <= after[relay] <= depth:
                    options.append(mode + value[tuple(after)])
            new[state] += np.where(good, chances.ravel(), 1 - chances.ravel()).prod() * max(options)
        gain, value = new[0, 0] - value[0, 0], (value + new) / 2
    return gain


class Shadowed(Mechanism):
    """It tells the relays apart, which no field shows."""

    keeps = "levels"

    def gain(self, network):
        return Gain(path=np.array([0.25, *[1] * (network.config.relays - 1)]).reshape(1, 1, 1, -1))


class Asleep(Mechanism):
    keeps = "levels"

    def allows(self, network):
        return network.uniform("awake", 2, 1, 2) < 0.7


@pytest.mark.parametrize(
    ("mechanism", "paths", "awake"), [(Shadowed, [0.25, 1], 1), (Asleep, [1, 1], 0.7)]
)
@pytest.mark.long
def test_a_users_mechanism_without_state_gets_its_optimum(mechanism, paths, awake):
    config = BASE.replace(relays=2, buffer_size=2, snr_db=6, idle=True, mechanisms=mechanism)
    chances = awake * np.exp(-3 / 10**0.6 / np.array([paths, paths]))
    assert_near(Optimal(config).predicted_reward, best_by_brute_force(chances, 2))


@pytest.mark.long
def test_relays_that_only_a_mechanism_tells_apart_are_not_exchanged():
    config = BASE.replace(relays=5, snr_db=2)
    by_field = Optimal(config.replace(relay_gain_db=[10 * np.log10(0.25), 0, 0, 0, 0]))
    by_mechanism = Optimal(config.replace(mechanisms=Shadowed))
    assert by_mechanism.predicted_reward.mean == pytest.approx(by_field.predicted_reward.mean, 1e-4)


@pytest.mark.long
def test_clusters_that_are_alike_are_exchanged():
    config = BASE.replace(
        clusters=3, relays=1, buffer_size=2, snr_db=6, arrival_rate=0.1, **TRAFFIC
    )
    optimal = Optimal(config)
    assert_near(evaluate(optimal, config, 400_000).reward, optimal.predicted_reward.mean, 0.01)


class WeakerWhenFull(Mechanism):
    keeps = "levels"

    def gain(self, network):
        return Gain(path=1 / (1 + network.levels[:, None, None]))


@pytest.mark.long
def test_the_optimum_earns_its_prediction_where_the_links_depend_on_the_levels():
    optimal = Optimal(config := BASE.replace(mechanisms=WeakerWhenFull))
    assert_near(evaluate(optimal, config, 400_000).reward, optimal.predicted_reward.mean, 0.01)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"relays": 40, "buffer_size": 30}, "states"),
        ({"relays": 12, "buffer_size": 4, "relay_gain_db": range(12)}, "states"),
        ({"clusters": 20, "arrival_rate": 0.01}, "states"),
        ({"packets": "bits"}, "packets='ideal'"),
    ],
)
def test_what_the_optimum_does_not_cover_is_refused(fields, cause):
    with pytest.raises(baselines.NoOptimumError, match=cause):
        Optimal(BASE.replace(**fields))
