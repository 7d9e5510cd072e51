"""`Mechanism.feedback`, and `QuantisedCSI`."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm, truncnorm

import agents
import baselines
from relay_env import CompactView, Config, Gain, Mechanism, compare, evaluate, scenario
from relay_env.channels import layout
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.mechanisms import QuantisedCSI
from relay_env.mechanisms.quantised_csi import lloyd_max
from relay_env.simulator import Simulator
from tests import literal
from tests.helpers import assert_near, assert_same, expects, long, random_valid, seen_channels

TWO_BITS = np.array([-1.5104, -0.4528, 0.4528, 1.5104])  # Max (1960), table I
SMALL = Config(clusters=2, relays=3, mechanisms=[QuantisedCSI(bits=2)])


@pytest.mark.parametrize("bits", range(1, 9))
def test_each_level_is_the_mean_of_its_cell(bits):
    levels = lloyd_max(bits)
    edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    assert len(levels) == 2**bits and (np.diff(levels) > 0).all()
    np.testing.assert_allclose(truncnorm.mean(edges[:-1], edges[1:]), levels, atol=1e-7)
    if bits == 1:
        assert levels[1] == pytest.approx(2 * norm.pdf(0))


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"csi_beta": 1.0, "cluster_gain_db": (3, -6), "bc_gain_db": 2},
        {"doppler": 0.05, "feedback_delay": 2, "csi_beta": 0.5},
        {"doppler": 0.05, "pilots": "overheard", "initial_fill": 0},
    ],
    ids=str,
)
def test_the_scheduler_is_told_the_quantised_estimates(fields):
    config, slots = SMALL.replace(**fields), 5
    told = seen_channels(4, slots, **config.changes())
    exact = seen_channels(4, slots, **config.replace(mechanisms=()).changes())
    for mode in range(2):
        power = 10 ** (config.gains_db[mode] / 10) + config.csi_error_variance
        wanted = literal.quantised(exact[mode], power.reshape(2, 3, *[1] * (2 + mode)), TWO_BITS)
        assert np.isclose(told[mode], wanted, atol=2e-4).mean() > 0.999  # a few lie on a threshold


def test_receivers_keep_their_own_estimates():
    envs = [gym.make("MWMaxLink-v0", config=c) for c in (SMALL, SMALL.replace(mechanisms=()))]
    (observation, _), _ = (env.reset(seed=0) for env in envs)
    for _ in range(20):
        action = random_valid(np.random.default_rng(0), observation)
        (observation, reward, *_, info), (_, exact, *_, exact_info) = (e.step(action) for e in envs)
        assert (reward, info) == (exact, exact_info)


@pytest.mark.parametrize("kind", ["csi", "features", "full", "compact"])
@pytest.mark.parametrize(
    "fields",
    [
        {},
        long({"broadcast": "alamouti"}),
        long({"target_rate": 2, "reward": "goodput"}),
        long({"csi_beta": 0.5}),
    ],
    ids=str,
)
def test_slots_with_the_same_quantised_csi_and_buffers_have_the_same_observation(kind, fields):
    config = SMALL.replace(**fields)
    view = CompactView(config) if kind == "compact" else None
    simulator = Simulator(
        view.config if view else config.replace(observation=kind), 8, 1, view and view.reads
    )
    first = simulator.reset(Episode(replica_keys(0, 8)))
    channels, told = simulator.channels, simulator.known.copy()
    moved = (channels.estimate + told) / 2  # nearer to the level, and so in the same cell
    assert np.abs(moved - channels.estimate)[:, : layout.channel_size(config)].mean() > 0.05
    channels.true[:], channels.estimate[:] = -moved, moved
    second = simulator.observe(new_channels=True)
    assert_same(first, second)
    if view:
        np.testing.assert_array_equal(*(view.offer(each).observation for each in (first, second)))


@pytest.mark.long
@pytest.mark.parametrize(("bits", "ber"), [(2, 6.01e-3), (3, 2.90e-3)])
def test_mw_max_link_has_the_ber_of_an_independent_simulation(bits, ber):
    config = Config(mechanisms=[QuantisedCSI(bits=bits)])
    assert_near(evaluate(baselines.MWMaxLink(config), config, 50_000).ber, ber, 0.02)


class HalfTheDownlinks(Mechanism):
    def feedback(self, network):
        ma, bc = network.channels(true=False)
        return ma, bc / 2


def test_the_constant_c_follows_the_feedback():
    plain = SMALL.replace(mechanisms=())
    halved = baselines.balance_constant(plain.replace(mechanisms=[HalfTheDownlinks()]))
    assert halved == pytest.approx(4 * baselines.balance_constant(plain), rel=0.01)


def test_each_feedback_gets_the_answer_of_the_one_before():
    both = SMALL.replace(mechanisms=[QuantisedCSI(bits=2), HalfTheDownlinks()])
    first, second = (seen_channels(2, 1, **each.changes())[1] for each in (SMALL, both))
    np.testing.assert_array_equal(first / 2, second)


def test_expected_reward_comes_true():
    simulator, sums = Simulator(SMALL.replace(observation="full"), 256), np.zeros((2, 256))
    batch = simulator.reset(Episode(replica_keys(1, 256)))
    for _ in range(100):
        scores = np.where(batch["action_mask"], batch["expected_reward"], -np.inf)
        batch, reward, _ = simulator.step(scores.argmax(axis=1))
        sums += reward, scores.max(axis=1)
    assert sums[0].mean() == pytest.approx(sums[1].mean(), rel=0.05)


@pytest.mark.long
def test_the_bound_is_the_optimum_without_the_quantiser():
    with pytest.raises(baselines.NoOptimumError, match="QuantisedCSI"):
        baselines.Optimal(SMALL)
    with pytest.raises(baselines.NoCeilingError, match="QuantisedCSI"):
        baselines.ceiling(SMALL.replace(broadcast="alamouti"))
    optimum = baselines.Optimal(SMALL.replace(mechanisms=()))
    assert baselines.ceiling(SMALL) == pytest.approx(optimum.predicted_reward)


@pytest.mark.long
@expects("the intervals")
def test_the_tuned_baseline_and_the_agent_beat_mw_max_link():
    settings = agents.TrainSettings(agent="csi", steps=250_000)
    agent = agents.train(SMALL, settings=settings, progress=False)
    policies = {
        "paper": baselines.MWMaxLink(SMALL),
        "tuned": baselines.best_rule(SMALL),
        "csi": agent,
    }
    paper, *others = compare(policies, SMALL, 100_000).values()
    assert all(each.difference(paper, "ber").high < -0.05 * paper.ber.mean for each in others)


class Inverts(Mechanism):
    def gain(self, network):
        return Gain(power=1 / np.abs(network.channels()[0][:, None, :, :, 0, 0]) ** 2)


class Peeks(Mechanism):
    shows = {"first": "row"}  # noqa: RUF012

    def observe(self, network):
        return {"first": network.channels()[0][:, 0, 0, 0, 0].real}


def test_a_mechanism_shows_only_what_is_fed_back():
    config = SMALL.replace(mechanisms=[Peeks(), QuantisedCSI(bits=1)])
    batch = Simulator(config, 4).reset(Episode(replica_keys(0, 4)))
    np.testing.assert_array_equal(batch["first"], batch["csi_ma"][:, :1])


class Faulty(Mechanism):
    fault: str = "shape"

    def feedback(self, network):
        ma, bc = network.channels()
        return {"shape": (ma[0], bc), "one": ma, "nan": (ma, bc * np.nan)}[self.fault]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"mechanisms": "QuantisedCSI(bits=0)"}, "bits"),
        ({"mechanisms": "QuantisedCSI(bits=9)"}, "bits"),
        ({"mechanisms": [Faulty()]}, r"Faulty: feedback\(\) must return \(ma, bc\) of shapes"),
        ({"mechanisms": [Faulty(fault="one")]}, "found ndarray"),
        ({"mechanisms": [Faulty(fault="nan")]}, r"feedback\(\) has a NaN"),
        ({"mechanisms": [Faulty()], "csi_beta": 1, "feedback_delay": 1}, "pass true=False"),
        ({"trace": "measured.npz"}, "set no trace"),
        ({"mechanisms": [QuantisedCSI(bits=1), Inverts()]}, "would reveal what feedback"),
        ({"exchange": "one-way", "direct_gain_db": 0}, "direct_gain_db.*QuantisedCSI"),
    ],
)
def test_bad_input_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        Simulator(SMALL.replace(**fields), 2).reset(Episode(replica_keys(0, 2)))


def test_joint_actions_refuse_limited_feedback():
    with pytest.raises(ValueError, match="joint actions need perfect CSI"):
        scenario("OneWayNOMA-v0", mechanisms=[QuantisedCSI(bits=2)])
