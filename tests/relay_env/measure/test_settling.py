"""Slow systems get the long-run value or a mark, and quick ones are left alone."""

import pickle

import numpy as np
import pytest

from baselines import MaxLink, MaxWeight, MWMaxLink, Scheduler, TWMaxLink
from benchmarks.slow_systems import SURE_LINK, Battery, battery, queue
from relay_env import SCENARIOS, Config, Mechanism, Trial, compare, evaluate, over_seeds, scenario
from relay_env.measure.intervals import Jackknife
from tests.helpers import assert_near, long

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("policy", "metric", "truth"),
    [long(*queue(0.96)), long(*queue(1.02, 100)), battery(60, 0.1)],
    ids=["load 96%", "overload", "battery"],
)
def test_a_slow_system_is_run_until_it_has_its_long_run_value(policy, metric, truth):
    result = evaluate(policy, policy.config)
    assert result.extended or metric == "loss_rate"  # a trial run sees a queue that only grows
    assert not result.unsettled and not result.unreliable
    assert_near(getattr(result, metric), truth)


@pytest.mark.parametrize(
    ("policy", "metric", "named"),
    [
        long(*queue(1.004, 10_000)[:2], "the backlog"),
        (*battery(1_000_000, 0.1)[:2], "Battery.charge"),
        (MWMaxLink(Config(doppler=0.001)), "delay", "the buffers started with"),
    ],
    ids=["overload", "a battery that hardly sinks", "slow fading"],
)
def test_past_the_budget_it_is_marked_and_told_what_to_pass(policy, metric, named):
    with pytest.warns(UserWarning, match=rf"{named}.* had not settled.*pass a budget above"):
        result = evaluate(policy, policy.config, 20_000, budget=0)
    assert metric in result.unreliable and result.clusters[0].delay.unreliable


def test_a_given_warm_up_is_kept_and_a_trial_is_tested_too():
    policy, metric, _ = battery(300, 0.1)
    with pytest.warns(UserWarning, match="Try warmup=1000"):
        result = evaluate(policy, policy.config, 4000, replicas=16, warmup=100)
    envs = (trial := Trial(policy.config, 4000, replicas=16, warmup=100)).vector()
    (observation, _), truncated = envs.reset(), [False]
    while not all(truncated):
        observation, _, _, truncated, _ = envs.step(policy(observation))
    with pytest.warns(UserWarning, match="Battery.charge"):
        assert trial.result().unreliable == result.unreliable
    assert metric in result.unreliable and result.warmup == 100


class Thrifty(Scheduler):
    """It sends in two slots of 32, so its battery never runs low."""

    def choose(self, observation, memory):
        memory[:, 0] += 1
        link = observation["action_mask"][:, :2].argmax(axis=1)
        return np.where(memory[:, 0] % 32 < 2, link, 2)


@pytest.mark.long
def test_the_test_follows_the_policy_and_comparisons_stay_paired():
    slow = battery(60, 0.1)[0]
    config, run = slow.config, {"slots": 20_000, "replicas": 32}
    alone = [evaluate(policy, config, **run) for policy in (slow, Thrifty(config))]
    assert [result.extended for result in alone] == [True, False]
    both = compare({"slow": slow, "thrifty": Thrifty(config), "twin": slow}, config, **run)
    assert len({(r.warmup, r.slots, r.replicas) for r in both.values()}) == 1
    assert both["slow"].difference(both["twin"]) == (0, 0, 0)
    # Runs of different lengths are compared as independent.
    assert_near(alone[0].difference(alone[1], "throughput"), 0.1 - 1 / 32, 0.02)
    assert pickle.loads(pickle.dumps(over_seeds(alone))).extended


class Clock(Mechanism):
    def reset(self, network):
        self.last_delivery = np.zeros(network.rows)

    def after(self, network, slot):
        self.last_delivery[slot["packets"] > 0] = network.slot


class Meter(Mechanism):
    def reset(self, network):
        self.totals = {"spent": np.zeros(network.rows)}

    def after(self, network, slot):
        self.totals["spent"] += 3 * slot["energy"]


class IgnoredMeter(Meter):
    def state(self, network):
        return {}


def test_a_time_stamp_is_no_drift_and_a_running_total_can_be_left_out():
    def run(mechanism):
        config = scenario("OneWayMaxLink-v0", mechanisms=mechanism)
        return evaluate(MaxLink(config), config, 50_000, budget=0)

    assert not run(Clock).unsettled and not run(IgnoredMeter).unsettled
    with pytest.warns(UserWarning, match=r"Meter\.totals\.spent"):
        run(Meter)


@pytest.mark.long
def test_a_periodic_policy_is_no_drift():
    config = scenario("MWMaxLinkUneven-v0")
    assert not evaluate(TWMaxLink(config), config, 25_000, budget=0).unsettled


@pytest.mark.long
@pytest.mark.parametrize("env_id", SCENARIOS)
def test_the_published_scheme_needs_no_longer_run_on_any_id(env_id):
    config = scenario(env_id)
    result = evaluate((MWMaxLink if config.users == 2 else MaxLink)(config), config)
    assert not (result.extended or result.unreliable)


def test_fairness_is_that_of_each_network_where_they_differ_for_good():
    config = Config(doppler=0, relays=2, initial_fill=0, buffer_size=2)

    class Loyal(Scheduler):
        def scores(self, observation):  # the cluster with the best link, for ever
            best = observation["distance"].reshape(-1, 2, 5, 2).max(axis=(1, 3), keepdims=True)
            return np.broadcast_to(best, (len(best), 2, 5, 2)).reshape(len(best), -1)

    with pytest.warns(UserWarning, match="favour different clusters"):
        fairness = evaluate(Loyal(config), config, 20_000, replicas=64).fairness
    assert fairness.mean == pytest.approx(1 / 5) and fairness.unreliable


def test_state_without_the_row_axis_is_refused():
    config = scenario("OneWayMaxLink-v0", mechanisms=Flat, **SURE_LINK, idle=True, reward="goodput")
    with pytest.raises(ValueError, match=r"Flat: state\(\)"):
        evaluate(MaxWeight(config), config, 100)


class Flat(Battery):
    def state(self, network):
        return {"charge": self.charge.sum()}


def test_a_leaning_interval_covers_the_mean_of_few_skewed_replicas():
    """The replicas are exponential, with a mean of 1. The standard error of a share is 0.4%."""
    samples = np.random.default_rng(0).exponential(size=(3000, 32))
    runs = [Jackknife.of(lambda t: t["x"] / t["n"], {"x": x, "n": np.ones(32)}) for x in samples]
    plain, leaning = (
        np.mean([low <= 1 <= high for _, low, high in map(interval, runs)])
        for interval in (Jackknife.symmetric, Jackknife.leaning)
    )
    assert plain < 0.94 < leaning < 0.965


def test_a_faint_memory_of_the_start_is_enough_on_a_small_network():
    policy, _, truth = queue(0.9)
    result = evaluate(policy, policy.config)
    assert result.extended
    assert_near(result.latency, truth)


def test_a_percentile_is_left_open_while_a_queue_grows():
    policy = queue(1.6, 10_000)[0]
    with pytest.warns(UserWarning, match="latency_p99"):
        result = evaluate(policy, policy.config, 4000, replicas=64, warmup=4000)
    _, low, high = result.latency_p99
    assert result.latency_p99.unreliable and (low, high) == (0, np.inf)
