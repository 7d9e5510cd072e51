"""Arrivals, retransmission, ideal packets, late groups, idling and the gains of each hop."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import norm

from baselines import CappedMaxLink, MaxLink, MaxWeight, MWMaxLink, TWMaxLink, TWMaxMin
from relay_env import Config, RelayEnv, evaluate, scenario
from relay_env.kernels.random import ARRIVALS
from tests import literal
from tests.helpers import assert_near, expects, random_valid, seen_channels

pytestmark = pytest.mark.filterwarnings("ignore:under reward", "ignore:the intervals of")
ON_TIME = {"relays": 10, "buffer_size": 10, "snr_db": 29, "target_rate": 4, "deadline": 6}


@pytest.mark.parametrize(
    ("fields", "figures"),
    [
        (ON_TIME, {"throughput": (0.2423, 0.01), "delay": (3.514, 0.01)}),
        (ON_TIME | {"late": "keep"}, {"throughput": (0.0164, 0.04), "delay": (99.8, 0.01)}),
        (
            {"snr_db": 5, "arrival_rate": 0.35, "queue_size": 4},
            {"throughput": (0.3464, 0.01), "latency": (9.06, 0.01), "loss_rate": (0.0101, 0.04)},
        ),
    ],
)
def test_max_link_meets_an_independent_simulation(fields, figures):
    config = scenario("OneWayMaxLink-v0", packets="ideal", **fields)
    result = evaluate(MaxLink(config), config, 500_000)
    for name, (value, slack) in figures.items():
        assert_near(getattr(result, name), value, slack)
    assert result.ber == (0, 0, 0) and not result.unreliable


@expects("hardly depends on the link")
@given(
    st.fixed_dictionaries(
        {
            "arrival_rate": st.sampled_from([0.2, (0.9, 0.1), 1]),
            "queue_size": st.integers(1, 3),
            "buffer_sharing": st.sampled_from(["cluster", "relay"]),
            "retransmit": st.booleans(),
        }
    ),
    st.sampled_from([{}, {"deadline": 1}, {"deadline": 4}, {"deadline": 3, "late": "keep"}]),
)
def test_every_slot_equals_the_literal_queues(fields, deadline):
    fields |= {"reward": "backlog", "loss_weight": 7, "initial_fill": 0, "snr_db": 8}
    env = RelayEnv(clusters=2, relays=2, buffer_size=4, **fields, **deadline)
    config, rng, twin = env.config, np.random.default_rng(0), literal.Queues(env.config)
    observation, _ = env.reset(seed=2)
    for slot in range(40):
        waiting, stored = ([*map(len, part)] for part in (twin.waiting, twin.stored))
        held = np.repeat(stored, 4 // config.buffers)
        valid = [*(np.repeat(waiting, 2) > 0) & (held < 2), *(held > 0), True]
        assert observation["action_mask"].tolist() == valid
        assert observation["queue"] * config.queue_size == pytest.approx(waiting)
        action = int(random_valid(rng, observation))
        observation, reward, _, _, info = env.step(action)
        words = literal.words(env.simulator.episode.keys[0], (ARRIVALS, slot, 0), 0, 2)[:2]
        counts = action < 8 and not (config.retransmit and info["hop_errors"])
        parts = action // 4, action % 4 // 2, action % 4 * config.buffers // 4
        latency, lost, dropped = twin.step(*parts, counts, words / 2**32 < config.arrival_rate)
        assert (info["latency"], info["lost"], info["dropped"]) == (latency, lost, dropped)
        assert info["late"] == (latency > (config.deadline or 99))
        assert reward == -sum(map(len, twin.waiting + twin.stored)) - 7 * (lost + dropped)


def test_a_lone_group_takes_two_slots_and_littles_law_holds():
    config = scenario("MWMaxLinkTraffic-v0", clusters=1, arrival_rate=0.002, snr_db=30)
    assert evaluate(MaxWeight(config), config, 50_000).latency_p99.mean == 2
    env = gym.make_vec("MWMaxLinkTraffic-v0", 64, arrival_rate=0.06, observation="features")
    config, (observation, _), waits = env.config, env.reset(seed=0), []
    rule = MaxWeight(config)
    for _ in range(900):
        observation, *_, info = env.step(rule.predict(observation)[0])
        waits.append([info["latency"], info["packets"] > 0])
    each = np.divide(*np.sum(waits, axis=0))
    result = evaluate(rule, config, 60_000)
    assert_near(result.latency, each.mean(), 4 * each.std() / 8 / each.mean())
    assert_near(result.backlog, 0.3 * result.latency.mean)


@pytest.mark.long
def test_overload_shows_as_loss_and_a_filling_queue_as_unreliable():
    config = scenario("MWMaxLinkTraffic-v0", clusters=2, relays=2, arrival_rate=0.5, snr_db=30)
    assert_near(evaluate(MaxWeight(config), config, 20_000).loss_rate, 0.5)
    config = config.replace(queue_size=2000)
    with pytest.warns(UserWarning, match="the backlog.* had not settled"):
        result = evaluate(MaxWeight(config), config, 8000, replicas=16, warmup=100)
    assert {"latency", "backlog", "reward"} <= {*result.unreliable}


def test_one_relay_that_retransmits_has_the_closed_form_throughput_and_no_wrong_bit():
    fields = {"clusters": 1, "relays": 1, "antennas": 1, "buffer_size": 1, "exchange": "one-way"}
    config = Config(retransmit=True, packet_symbols=20, **fields)
    hop = quad(lambda x: norm.cdf((2 * 10**0.5 * x) ** 0.5) ** 20 * np.exp(-x), 0, 50)[0]
    result = evaluate(MaxLink(config), config, 200_000)
    assert_near(result.throughput, hop / 2)
    assert_near(result.outage, 1 - hop)
    assert result.bit_errors == 0 < result.bits


def test_no_bit_is_wrong_under_retransmission_in_two_way_exchange():
    config = Config(clusters=2, relays=2, snr_db=3, packet_symbols=10, retransmit=True)
    result = evaluate(MWMaxLink(config), config, 20_000)
    assert result.bit_errors == 0 < result.bits and result.outage.mean > 0.2


def test_the_idle_action_is_last_and_costs_only_what_is_stored():
    env = RelayEnv(clusters=2, relays=2, idle=True, energy_weight=5, delay_weight=0.25)
    before, _ = env.reset(seed=0)
    after, reward, _, _, info = env.step(8)
    assert (env.action_space.n, before["action_mask"][8], reward) == (9, 1, -0.5)
    assert (info["energy"], info["invalid_action"], info["idle"]) == (0, False, True)
    assert (before["buffer"] == after["buffer"]).all()


@expects("broadcast is then blind")
@pytest.mark.parametrize("rule", [MWMaxLink, TWMaxLink, TWMaxMin, MaxLink, MaxWeight])
def test_published_rules_idle_only_when_no_link_is_valid(rule):
    fields = {"clusters": 2, "relays": 2, "power_levels_db": (-3, 0), "observation": "full"}
    env = gym.make_vec("MWMaxLinkTraffic-v0", 16, **fields)
    (observation, _), policy, idled = env.reset(seed=0), rule(env.config), 0
    for _ in range(60):
        nothing = ~observation["action_mask"][:, :-1].any(axis=1)
        observation, *_, info = env.step(policy.predict(observation)[0])
        assert (info["idle"] == nothing).all() and not info["invalid_action"].any()
        assert (info["level"] == 1)[~nothing].all()
        idled += nothing.mean() / 60
    assert 0.1 < idled < 0.9


def test_max_weight_takes_the_largest_difference_times_the_chance():
    config = scenario("MWMaxLinkTraffic-v0", clusters=2, relays=1, observation="features")
    observation = RelayEnv(config).reset(seed=0)[0] | {"action_mask": np.ones(5, np.int8)}
    observation |= {"queue": np.float32([5, 1]) / 8, "buffer": np.float32([1, 2]) / 3}
    for chances, best in (([0.5, 1, 1, 0.9, 0], 0), ([0.4, 1, 1, 0.9, 0], 3)):
        seen = observation | {"link_success": np.float32(chances)}
        assert MaxWeight(config).predict(seen)[0] == best


def test_a_rule_that_holds_three_packets_is_nearly_always_on_time():
    config = scenario("OneWayOnTime-v0")
    result = evaluate(CappedMaxLink(config), config, 50_000, warmup=100)
    assert result.throughput.mean > 0.495 and result.backlog.mean < 3


@pytest.mark.parametrize("exchange", ["two-way", "one-way"])
def test_each_hop_and_each_user_has_its_own_mean_power(exchange):
    places = {"cluster_positions": [(0, 1)], "relay_positions": [(0, 0)] * 2}
    fields = {"hop_gain_db": [(0, 3), (-3, 6)], "destination_positions": [(2, 0)], **places}
    ma, bc = seen_channels(2000, 4, clusters=1, relays=2, antennas=1, exchange=exchange, **fields)
    gains, users = 10 ** (np.array(fields["hop_gain_db"]) / 10), np.array([1, 1 / 8])
    senders, receivers = (users, users) if exchange == "two-way" else (users[:1], users[1:])
    powers = [(np.abs(h) ** 2).mean(axis=(0, 1, 2)) for h in (ma, bc)]
    np.testing.assert_allclose(powers[0].mean(axis=1), np.outer(gains[0], senders), 4 / 8000**0.5)
    np.testing.assert_allclose(powers[1][..., 0, 0], np.outer(gains[1], receivers), 4 / 8000**0.5)


@pytest.mark.parametrize(
    ("fields", "name"),
    [
        ({"packets": "ideal"}, "target_rate"),
        ({"late": "keep"}, "deadline"),
        ({"reward": "backlog"}, "arrival_rate"),
        ({"queue_size": 3}, "arrival_rate"),
        ({"arrival_rate": (0.1, 0.1)}, "arrival_rate"),
        ({"arrival_rate": 1.5}, "arrival_rate"),
        ({"fading": "jakes"}, "doppler"),
        ({"pilots": "overheard", "feedback_delay": 1}, "feedback_delay"),
        ({"hop_gain_db": [[0], [0]]}, "hop_gain_db"),
        ({"destination_positions": [(0, 0)] * 5}, "cluster_positions"),
        ({"arrival_rate": 0.1, "queue_size": 10**6}, "queue_size"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(fields, name):
    with pytest.raises(ValueError, match=name):
        Config(**fields)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"idle": True}, "idling is best"),
        ({"deadline": 4}, "dropping groups can pay"),
        ({"arrival_rate": 0.1, "reward": "backlog"}, "losing groups pays"),
        ({"csi_alpha": 0.5}, "no effect without csi_beta"),
    ],
)
def test_a_task_that_was_probably_not_meant_gets_a_warning(fields, words):
    with pytest.warns(UserWarning, match=words):
        RelayEnv(**fields)


def test_the_queues_and_the_age_of_the_links_are_drawn():
    frames = {}
    for mode in ("ansi", "rgb_array"):
        env = gym.make(
            "MWMaxLinkOverheard-v0", clusters=1, relays=2, arrival_rate=1, render_mode=mode
        )
        env.reset(seed=0)
        frames[mode] = [(env.step(4), env.render())[1] for _ in range(2)]
    assert frames["ansi"][1].splitlines() == [
        "slot 2: idle",
        "cluster 0 [...] queue [oo......]",
        "age of MA by cluster: 2",
        "age of BC by relay: 2 2",
    ]
    changed = (frames["rgb_array"][0] != frames["rgb_array"][1])[100:]
    assert changed[:, :130].any() and changed[:, 430:450].any()  # the queue, and the relays' ages
