import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from baselines import Greedy, MWMaxLink, RandomValid, TWMaxLink, TWMaxMin
from relay_env import Config, RelayEnv, compare, evaluate, scenario
from relay_env.channels.seeding import Domain
from relay_env.measure.intervals import Jackknife
from tests.helpers import expects, first_valid, standard_error

SMALL = Config(clusters=2, relays=2)


def assert_same_result(first, second):
    np.testing.assert_array_equal(list(first.figures().values()), list(second.figures().values()))


@expects("broadcast is then blind", "the intervals of")
@pytest.mark.parametrize("rule", [MWMaxLink, TWMaxLink, TWMaxMin, RandomValid])
def test_threads_change_no_figure(rule):
    policy = rule(Config())
    assert_same_result(*(evaluate(policy, Config(), 5000, threads=n, warmup=20) for n in (1, 3)))


def test_a_plain_function_gives_the_same_result_as_its_batched_twin():
    policy = MWMaxLink(SMALL)
    twins = policy, lambda observation: policy.predict(observation)[0]
    assert_same_result(*(evaluate(twin, SMALL, 500, replicas=4) for twin in twins))


@expects("the intervals of")
def test_seeds_and_domains_share_no_channels():
    met = []

    def policy(observation):
        met.append(observation["csi_ma"][:2].tobytes())
        return first_valid(observation)

    for seed in (0, 1):
        policy(RelayEnv(SMALL).reset(seed=seed)[0])
        for domain in Domain:
            evaluate(policy, SMALL, 32, seed, replicas=8, warmup=2, domain=domain)
    assert len(set(met)) == len(met) == 2 * (1 + 48 * len(Domain))


@pytest.mark.long
def test_intervals_of_short_runs_cover_the_long_run_value():
    config, runs = Config(clusters=2, relays=3), 100
    policy = MWMaxLink(config)
    truth = evaluate(policy, config, 4_000_000, seed=1000)
    results = [evaluate(policy, config, 20_000, seed) for seed in range(runs)]
    covered = {
        name: sum(
            getattr(r, name).low <= getattr(truth, name).mean <= getattr(r, name).high
            for r in results
        )
        for name in ("ber", "per", "pep", "sum_rate", "ber_bound", "delay", "throughput", "reward")
    }
    assert min(covered.values()) >= stats.binom.ppf(0.001, runs, 0.95), covered
    assert np.mean(list(covered.values())) <= 98.5, covered


@pytest.mark.long
@pytest.mark.parametrize(
    "fields", [{"initial_fill": 0}, {"buffer_sharing": "relay", "relays": 3}, {"buffer_size": 20}]
)
def test_a_short_run_does_not_understate_delay(fields):
    config = Config(clusters=2, packet_symbols=1, **fields)
    short, long = (evaluate(MWMaxLink(config), config, slots).delay for slots in (20_000, 600_000))
    assert abs(short.mean - long.mean) < 3.5 * math.hypot(
        standard_error(short), standard_error(long)
    )


def test_parked_packets_show_in_the_result():
    def hoarder(observation):
        """Fills cluster 1 for good, and then serves cluster 0 alone."""
        return 2 if observation["action_mask"][2] else 4 if observation["action_mask"][4] else 0

    result = evaluate(hoarder, SMALL.replace(initial_fill=0), 400, replicas=4)
    assert (result.parked.mean, result.backlog.mean, result.fairness.mean) == (3, 3.5, 0.5)
    assert (result.delay.mean, result.delay_p99.mean, result.clusters[0].delay.mean) == (7, 1, 1)


@expects("of the actions were masked")
def test_a_policy_that_delivers_nothing_gets_no_error_rate():
    result = evaluate(lambda _: 0, SMALL, 100, replicas=2)
    assert (
        result.invalid_share.mean == 1
        and math.isnan(result.ber.mean)
        and result.delay.mean == math.inf
    )


@expects("the intervals of")
def test_with_no_error_counted_the_upper_limit_is_above_zero():
    config = Config(snr_db=40)
    result = evaluate(MWMaxLink(config), config, 2000)
    assert result.ber.mean == 0 and result.ber.high == pytest.approx(
        3.689 / (result.bits / 400), rel=1e-3
    )  # the Poisson limit on the share of groups, of 400 bits each, that have any error


@pytest.mark.long
def test_the_percentile_and_drop_rate_equal_those_of_the_slots_played():
    config, infos = scenario("MWMaxLinkDeadline-v0", deadline=60, clusters=7), []
    env, policy = RelayEnv(config), MWMaxLink(config)
    observation, _ = env.reset(seed=0)
    for _ in range(40_000):
        observation, *_, info = env.step(policy.predict(observation)[0])
        infos.append(info)
    delays, dropped = (
        [info["delay"] for info in infos if info["packets"]],
        sum(info["dropped"] for info in infos),
    )
    result = evaluate(policy, config)
    assert abs(result.delay_p99.mean - np.quantile(delays, 0.99)) <= 1
    assert abs(result.drop_rate.mean * (dropped + len(delays)) - dropped) < 5 * np.sqrt(dropped)


def test_pairing_narrows_the_interval_and_needs_the_same_seed():
    results = compare({"rule": MWMaxLink(Config()), "greedy": Greedy(Config())}, Config(), 50_000)
    rule, greedy = results.values()
    difference = greedy.difference(rule)
    assert difference.mean == pytest.approx(greedy.reward.mean - rule.reward.mean)
    assert standard_error(difference) < 0.8 * math.hypot(
        standard_error(rule.reward), standard_error(greedy.reward)
    )
    with pytest.raises(ValueError, match="same seed"):
        greedy.difference(evaluate(MWMaxLink(Config()), Config(), 50_000, seed=1))


def test_the_interval_of_a_mean_is_students():
    x = np.random.default_rng(0).normal(size=12)
    found = Jackknife.of(lambda t: t["x"] / t["n"], {"x": x, "n": np.ones(12)}).symmetric()
    assert found[1:] == pytest.approx(stats.t.interval(0.95, 11, x.mean(), stats.sem(x)))


def test_a_run_stops_at_its_target():
    policy = MWMaxLink(SMALL)
    counted = evaluate(policy, SMALL, 10**9, target_errors=500_000)
    assert 500_000 <= counted.bit_errors < 900_000
    ber = evaluate(policy, SMALL, 10**9, target_precision=0.01).ber
    assert 0.005 < (ber.high - ber.low) / 2 / ber.mean < 0.01


def test_memory_does_not_grow_with_the_slots():
    policy, peaks = MWMaxLink(SMALL), []
    for slots in (100, 40_000, 400_000):
        tracemalloc.start()
        evaluate(policy, SMALL, slots, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize(
    "options",
    [
        {"slots": 0},
        {"slots": 1.5},
        {"seed": -1},
        {"replicas": 1},
        {"threads": 0},
        {"target_precision": 2},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        evaluate(first_valid, SMALL, **options)
