"""Metrics mean what the manual says, alone and when runs are joined."""

import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import trim_mean

from baselines import MaxLink, MinDelayMaxLink, MWMaxLink, TWMaxLink
from relay_bench.figures.curves import curves_of
from relay_bench.records import point_of
from relay_env import Config, Estimate, compare, evaluate, gain_db, over_seeds, phy, scenario
from relay_env.link.receivers import RECEIVERS
from relay_env.measure.metrics import range_of
from relay_env.measure.seeds import interquartile_mean
from tests.helpers import assert_near, random_valid

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")
SMALL = Config(clusters=2, relays=3)
ONE_LINK = scenario("OneWayMaxLink-v0", relays=1, buffer_size=1, packets="ideal", initial_fill=0)


@pytest.mark.parametrize("late", ["keep", "drop"])
def test_the_late_share_is_that_of_packets_whose_tries_all_failed(late):
    config = ONE_LINK.replace(deadline=2, late=late, reward="goodput", snr_db=5)
    missed = (1 - math.exp(-3 / 10**0.5)) ** 2
    result = evaluate(MaxLink(config), config, 50_000)
    assert_near(result.late_rate, missed)
    assert result.drop_rate.mean == (result.late_rate.mean if late == "drop" else 0)


@pytest.mark.filterwarnings("ignore:reward=")
def test_nothing_delivered_gives_no_error_rate_even_with_ideal_packets():
    config = ONE_LINK.replace(target_rate=8, reward="goodput")
    result = evaluate(MaxLink(config), config, 1000, warmup=10)
    assert np.isnan([result.ber.mean, result.per.mean, result.clusters[0].ber.mean]).all()


def test_every_interval_stays_in_its_metrics_range():
    config = scenario("OneWayOnTime-v0", relays=3, clusters=2)
    runs = [MinDelayMaxLink(config), MinDelayMaxLink(config), MaxLink(config)]
    method = compare({"method": runs}, config, 2000, warmup=200)["method"]
    assert method.delay.low == 0 and method.throughput.low == 0 and method.late_rate.high == 1
    for result in (method, *method.runs):
        for name, (_, low, high) in (result.figures() | result.clusters[0]._asdict()).items():
            least, most = range_of(name, config)
            assert not (low < least or high > most), name


@given(st.lists(st.floats(1, 9), min_size=3, max_size=9), st.sampled_from([math.inf, math.nan]))
def test_one_collapsed_seed_is_trimmed_as_the_highest(values, collapsed):
    runs = [Estimate(v, v - 0.1, v + 0.1) for v in values] + [Estimate(*[collapsed] * 3).marked()]
    joined = interquartile_mean(runs)
    assert joined.mean == pytest.approx(trim_mean([*values, 1e9], 0.25))
    assert joined.low < joined.mean < joined.high < 100 and not joined.unreliable


def test_runs_that_do_not_belong_together_are_not_joined():
    configs = [SMALL.replace(snr_db=snr) for snr in (2, 5, 8)]
    one, other = ([evaluate(rule(c), c, 2000) for c in configs] for rule in (MWMaxLink, TWMaxLink))
    with pytest.raises(ValueError, match="differ in snr_db"):
        over_seeds(one)
    with pytest.raises(ValueError, match="one for each training seed"):
        over_seeds([])
    with pytest.raises(ValueError, match="two results at one snr_db"):
        gain_db(one + other, other, "ber", 0.02)
    larger = configs[2].replace(relays=4)
    with pytest.warns(UserWarning, match="also differ in relays"):
        gain_db([*one[:2], evaluate(MWMaxLink(larger), larger, 2000)], other, "ber", 0.02)
    with pytest.raises(ValueError, match=r"one network.*differ in snr_db"):
        one[0].gap_closed(other[0], one[1])
    point = point_of(one[0], {}) | {"policy": "a", "network": "n", "grid": {"snr_db": 2}}
    assert curves_of([point, point], "snr_db", "ber")["a"].points[2] == pytest.approx(one[0].ber)


def test_masked_actions_are_told_and_shown():
    with pytest.warns(UserWarning, match=r"100.0% of the actions were masked.*for stuck on"):
        table = compare({"stuck": lambda _: 0}, SMALL, 40, replicas=2, warmup=10)
    assert "invalid_share" in str(table)


@pytest.mark.parametrize(
    ("fields", "remedy"),
    [
        ({"modulation": "16qam", "reward": "ber"}, "counted_ber"),
        ({"snr_db": -30}, "Raise snr_db"),
        ({"snr_db": -3, "reward": "goodput"}, "packet_symbols"),
        ({"target_rate": 20, "reward": "outage"}, "lower target_rate"),
        ({"target_rate": 0.001, "snr_db": 40, "reward": "outage"}, "Lower snr_db"),
    ],
    ids=str,
)
def test_a_flat_reward_gets_a_warning_that_says_what_to_change(fields, remedy):
    with pytest.warns(UserWarning, match=f"hardly depends on the link.*{remedy}"):
        gym.make("MWMaxLink-v0", **fields)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "fields", [{"snr_db": 0}, {"modulation": "16qam", "reward": "counted_ber"}]
)
def test_a_reward_that_tells_links_apart_gets_none(fields):
    gym.make("MWMaxLink-v0", **fields)


@pytest.mark.parametrize("exchange", ["two-way", "one-way"])
def test_the_counted_reward_is_the_hops_error_rate(exchange):
    """With one antenna a BC is plain BPSK in Rayleigh fading, whose BER has a closed form."""
    fields = {"antennas": 1, "clusters": 1, "relays": 1, "snr_db": 0, "exchange": exchange}
    envs = gym.make_vec("MWMaxLink-v0", 512, reward="counted_ber", **fields)
    (observation, _), rng, rewards = envs.reset(seed=0), np.random.default_rng(0), []
    for _ in range(40):
        observation, reward, *_, info = envs.step(random_valid(rng, observation))
        rewards += reward[(info["mode"] == 1) | (exchange == "one-way")].tolist()
    error = np.std(rewards) / len(rewards) ** 0.5
    assert -np.mean(rewards) == pytest.approx((1 - 0.5**0.5) / 2, abs=4 * error)
    single = gym.make("MWMaxLink-v0", reward="counted_ber", initial_fill=0, **fields)
    single.reset(seed=0)
    assert single.step(1)[1] == -2  # masked
    _, reward, *_, info = single.step(0)
    assert reward == -info["hop_errors"] / 100


@pytest.mark.long
def test_a_receiver_whose_link_error_is_nan_is_named(monkeypatch):
    from tests.relay_env.measure.broken_receiver import Broken

    monkeypatch.setitem(RECEIVERS, "broken", lambda hop: Broken())
    config = Config(relays=2, receiver="broken")
    for run in (
        lambda: evaluate(MWMaxLink(config), config, 1000),
        lambda: gym.make_vec("MWMaxLink-v0", 16, config=config, observation="features").reset(
            seed=0
        ),
        lambda: phy.link_error([[3.0]], 1.0, receiver="broken"),
    ):
        with pytest.raises(ValueError, match=r"receiver 'broken'.*nan"):
            run()
