"""Each bound against networks that can be solved exactly."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import baselines
from baselines import Optimal, best_rule, ceiling, tuning
from baselines.bounds import queues, relaxation, schedules
from baselines.bounds import records as bounds
from baselines.bounds.chains import Chain
from baselines.bounds.fairness import least_cost
from relay_env import Config, RelayEnv, RelayVectorEnv, evaluate, scenario
from tests.helpers import assert_near, expects, long, random_valid, standard_error

TINY = Config(clusters=2, relays=2, buffer_size=4, delay_weight=1e-3)


@pytest.fixture(autouse=True)
def short_records(monkeypatch):
    monkeypatch.setattr(bounds, "_SLOTS", 2**15)
    monkeypatch.setattr(bounds, "_COUNTED_SLOTS", 2**10)


def slack(*estimates):
    return 3.5 * np.linalg.norm([standard_error(estimate) for estimate in estimates])


def test_where_there_is_an_optimum_it_is_the_ceiling_and_no_bound_is_below_it():
    optimum = Optimal(TINY).predicted_reward
    assert ceiling(TINY) == optimum
    found = bounds.upper_bounds(TINY)
    assert abs(found["values"].mean - optimum.mean) < slack(found["values"], optimum)
    assert found["no buffers"].low > optimum.high


@pytest.mark.long
def test_hindsight_stays_above_the_optimum_and_the_charges_bring_it_closer(monkeypatch):
    """At the first zero of J0, doppler makes the slots independent again."""
    config, optimum = (
        TINY.replace(doppler=2.404825557695773 / 2 / np.pi),
        Optimal(TINY).predicted_reward,
    )
    charged = bounds.upper_bounds(config)["hindsight"]
    monkeypatch.setattr(bounds.ChannelSamples, "has_successors", False)
    free = bounds.upper_bounds(config)["hindsight"]
    assert optimum.mean - slack(charged, optimum) < charged.mean < (optimum.mean + free.mean) / 2


@pytest.mark.long
def test_with_no_choice_an_outdated_network_earns_its_ceiling():
    config = Config(clusters=1, relays=1, buffer_size=2, doppler=0.1, feedback_delay=1)
    bound = bounds.upper_bounds(config)["hindsight"]
    earned = evaluate(baselines.RandomValid(config), config).reward
    assert abs(bound.mean - earned.mean) < slack(bound, earned)


def test_the_best_schedule_in_hindsight_equals_brute_force():
    states, rng = Chain.of(TINY, np.arange(2)), np.random.default_rng(0)
    terms, charges = rng.normal(size=(16, 4, 4)), rng.normal(size=(16, 4, 2, 3))
    moves = relaxation.Moves(states.following, np.where(states.valid, 0, -np.inf), states.levels)
    best = np.full(16, -np.inf)
    for start, *options in itertools.product(
        itertools.product(range(3), repeat=2), *[range(4)] * 4
    ):
        levels, total = np.array(start), 0
        for slot, option in enumerate(options):
            total += terms[:, slot, option] - charges[:, slot, [0, 1], levels].sum(axis=1)
            levels[option % 2] += 1 if option < 2 else -1
            if not 0 <= levels[option % 2] <= 2:
                break
        else:
            best = np.maximum(best, total)
    np.testing.assert_allclose(
        relaxation.best_schedules(moves, terms, charges)[0].sum(1), best, 1e-5
    )


@expects("dropping groups")
def test_the_chain_of_ages_moves_as_the_network_does():
    env = RelayEnv(TINY, deadline=4, initial_fill=0)
    states, state, rng = Chain.of(env.config, np.arange(2)), 0, np.random.default_rng(0)
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        np.testing.assert_array_equal(states.valid[state], observation["action_mask"][::2])
        action = random_valid(rng, observation)
        observation, *_, info = env.step(action)
        dropped, state = states.dropped[state, action // 2], states.following[state, action // 2]
        assert (dropped, states.levels[state].sum()) == (info["dropped"], info["stored"])


@pytest.mark.long
def test_goodputs_bound_is_just_above_the_one_schedule_that_a_network_allows():
    config = Config(clusters=1, relays=4, buffer_size=2, deadline=1, reward="goodput", snr_db=7)
    bound, earned = (
        min(bounds.upper_bounds(config).values()),
        evaluate(best_rule(config), config).reward,
    )
    assert earned.mean - slack(bound, earned) < bound.mean < 1.08 * earned.mean


@given(st.lists(st.floats(-0.05, 0.05), min_size=3, max_size=3), st.integers(0, 99))
def test_no_service_costs_less_than_the_least(prices, seed):
    config, rng = Config(clusters=3, fairness_weight=0.01), np.random.default_rng(seed)
    service = rng.dirichlet([0.5] * 3, 20_000) * rng.choice([0.455, 0.545], (20_000, 1))
    jain = service.sum(axis=1) ** 2 / (3 * (service**2).sum(axis=1))
    least = (0.01 * (1 - jain) + service @ prices).min()
    assert least - 2e-4 < least_cost(config, np.array(prices))[0] <= least + 1e-9


@pytest.mark.long
def test_with_one_cluster_fairness_changes_no_ceiling_and_with_two_no_rule_passes_it():
    alone = TINY.replace(clusters=1)
    bound = min(bounds.upper_bounds(alone.replace(fairness_weight=0.01)).values())
    optimum = Optimal(alone).predicted_reward
    assert abs(bound.mean - optimum.mean) < slack(bound, optimum)
    uneven = TINY.replace(cluster_gain_db=(2, -2), fairness_weight=0.02)
    bound = min(bounds.upper_bounds(uneven).values())
    assert 1.2 * bound.mean < evaluate(best_rule(uneven), uneven).reward.mean < bound.high


def halved_rate(outcome):
    return outcome["rate"] / 2


@pytest.mark.long
def test_a_users_reward_has_a_best_rule_and_no_ceiling(monkeypatch):
    monkeypatch.setattr(tuning, "_SLOTS", 2**14)
    config = Config(clusters=1, relays=2, reward=halved_rate)
    with pytest.raises(baselines.NoCeilingError, match="halved_rate"):
        ceiling(config)
    rewards = [evaluate(r(config), config, 20_000).reward for r in (best_rule, baselines.MWMaxLink)]
    assert rewards[0].high > rewards[1].low


def test_with_channels_held_for_two_slots_the_ceiling_is_a_threshold_rules_reward():
    """Two slots bring MA and BC, or twice the one mode that moves between levels 0 and 2."""
    config = scenario("TWMaxMin-v0", relays=3, observation="features")
    batch, _ = RelayVectorEnv(40_000, config).reset(seed=5)
    ma, bc = batch["link_reward"].reshape(-1, 2, 3).max(axis=2).T.astype(float)
    rewards = []
    for threshold in np.quantile(ma - bc, np.linspace(0.05, 0.95, 37)):
        up = ma - bc > threshold
        at_0 = 1 - up.mean()  # a block goes up from 0 if `up`, and down from 2 otherwise
        earned = at_0 * np.where(up, 2 * ma, ma + bc) + (1 - at_0) * np.where(up, ma + bc, 2 * bc)
        rewards.append((earned.mean() / 2, earned.std() / 2 / 200))
    (best, error), found = max(rewards), bounds.upper_bounds(config)["blocks"]
    assert found.mean == pytest.approx(best, abs=4 * error + found.high - found.mean)


@pytest.mark.long
def test_an_outage_is_not_inferred_from_a_capped_link_error():
    config = Config(clusters=1, relays=2, snr_db=-5, target_rate=0.25)
    top = ceiling(config)
    assert_near(evaluate(Optimal(config), config).reward, top.mean, 0.002)
    assert evaluate(baselines.Greedy(config), config).reward.high < top.low


@pytest.mark.long
def test_with_noisy_estimates_the_optimum_earns_its_ceiling():
    config = Config(clusters=1, relays=2, csi_beta=1)
    top, earned = ceiling(config), evaluate(Optimal(config), config, 600_000).reward
    assert abs(top.mean - earned.mean) < slack(top, earned) < 0.02 * -top.mean


@pytest.mark.long
def test_under_late_csi_the_ceiling_allows_for_what_rewards_reveal():
    """A policy that keeps to a relay while its last reward was good earns −0.0128."""
    config = Config(clusters=1, relays=4, doppler=0.03, feedback_delay=50)
    assert ceiling(config).low > -0.0128 > ceiling(config, "observations").high


QUEUE = scenario(
    "OneWayMaxLink-v0",
    **{"relays": 1, "buffer_size": 2, "packets": "ideal", "arrival_rate": 0.2, "queue_size": 2},
    **{"reward": "backlog", "loss_weight": 10, "snr_db": 8},
)


def test_a_small_queues_ceiling_equals_a_linear_programme():
    """Over how often each state, pair of usable links and action occurs."""
    good, cases = np.exp(-3 / 10**0.8), [*np.ndindex(3, 3, 2, 2, 3)]
    balance, costs = np.zeros((3, 3, 2, 2, len(cases))), np.zeros(len(cases))
    for index, (queue, level, ma, bc, action) in enumerate(cases):
        balance[queue, level, ma, bc, index] += 1
        if action == 0 and ma and queue and level < 2:
            queue, level = queue - 1, level + 1
        level -= bool(action == 1 and bc and level)
        for after, chance in ((queue, 0.8), (queue + 1, 0.2)):
            balance[min(after, 2), level, ..., index] -= chance * np.outer(*[[1 - good, good]] * 2)
            costs[index] += chance * (min(after, 2) + level + 10 * (after > 2))
    rows = np.vstack([balance.reshape(36, -1), np.ones(len(cases))])
    least = linprog(costs, A_eq=rows, b_eq=np.arange(37) == 36).fun
    assert_near(ceiling(QUEUE), -least)
    assert_near(queues.pooled(QUEUE), -least)


@pytest.mark.parametrize("fields", [{"clusters": 2}, {"relays": 2, "deadline": 4}])
def test_pooling_the_queues_gives_a_bound_on_the_exact_optimum(fields):
    config = QUEUE.replace(**fields)
    exact, pooled = queues.exact(config), queues.pooled(config)
    earned = evaluate(baselines.LinkBackpressure(config), config).reward
    assert 1.3 * exact.mean < earned.mean < exact.mean + slack(exact, earned)
    assert exact.mean < pooled.mean + slack(exact, pooled)


def test_on_time_with_one_relay_the_ceiling_is_a_renewal_rate():
    """A packet that misses its one chance blocks the buffer until it is sent."""
    config = scenario("OneWayOnTime-v0", relays=1, buffer_size=1, deadline=1)
    good = np.exp(-255 / 10**2.9)
    assert_near(ceiling(config), good / (2 / good))


def test_a_fault_in_a_bound_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(bounds, "_by_values", lambda *_: int("a fault"))
    with pytest.raises(ValueError, match="a fault"):
        bounds.upper_bounds(TINY)


def test_the_programme_gives_the_delays_of_a_lone_group_and_of_two_that_meet():
    config, arrived = (
        scenario("MWMaxLinkTraffic-v0", clusters=2, loss_weight=1000),
        np.zeros((200, 2)),
    )
    success = np.broadcast_to([[0.5], [0.25]], (200, 2, 2))
    arrived[0, 0] = 1  # it waits for two geometric times, with means of 2 and 4 slots
    assert 200 * schedules.least_cost(config, success, arrived) == pytest.approx(6)
    arrived[0, 1] = 1  # on perfect links, one leaves after two slots and the other after four
    assert 200 * schedules.least_cost(config, np.ones((200, 2, 2)), arrived) == pytest.approx(6)


@pytest.mark.parametrize("fields", [{"doppler": 0.05}, long({"coherence_slots": 4})])
def test_under_memory_the_bound_is_above_a_good_scheme_and_far_below_perfect_links(fields):
    config = scenario("OneWayDistributed-v0", relays=3, snr_db=7, arrival_rate=0.2, **fields)
    bound, scheme = ceiling(config), evaluate(baselines.MinDelayMaxLink(config), config, 50_000)
    assert scheme.reward.low < bound.high < -1.3 * 2 * 0.2
