"""A mechanism that breaks what it declares is refused, and one that keeps it is not."""

import gymnasium as gym
import numpy as np
import pytest

import baselines
from relay_env import Config, Declaration, Gain, Mechanism, evaluate
from relay_env.sampling.promises import check_promises

SMALL = Config(clusters=2, relays=3, buffer_size=4)


class Bonus(Mechanism):
    keeps = "hinders"

    def reward(self, network, slot):
        return 0.01 * slot["packets"]


class Toll(Bonus):
    keeps = ("levels", "charges")


class Cost(Bonus):
    keeps = ()

    def declare(self, config):
        return Declaration(only_charges=True)


class Blocks(Mechanism):
    keeps = "masks"

    def allows(self, network):
        return np.array([True, True, False]).reshape(1, 1, 1, 3)


class Tires(Mechanism):
    keeps = "levels"

    def reset(self, network):
        self.used = np.zeros(network.rows)

    def after(self, network, slot):
        self.used = 0.5 * self.used + (slot["mode"] == 1)

    def gain(self, network):
        return Gain(path=1 / (1 + self.used.reshape(-1, 1, 1, 1)))


class Steered(Tires):
    keeps = "csi"


class Night(Mechanism):
    keeps = "buffers"

    def gain(self, network):
        return Gain(path=np.full((network.rows, 1, 1, 1), 0.5 if network.slot > 5000 else 1))


class Impatient(Mechanism):
    keeps = "levels"

    def gain(self, network):
        return Gain(path=1 + (network.buffers.ages.max(axis=(1, 2)) > 3).reshape(-1, 1, 1, 1))


class Erasures(Mechanism):
    def counts(self, network, slot):
        return network.uniform("erased") > 0.3


class Unforeseen(Erasures):
    keeps = ("levels", "chances")

    def chances(self, links):
        return 0.9


class Foreseen(Unforeseen):
    def chances(self, links):
        return 0.7


class NotByRate(Erasures):
    keeps = "hops"


class NoThreshold(Erasures):
    def declare(self, config):
        return Declaration(least_rate=3.0)


class CountsErrors(Mechanism):
    keeps = "bits"

    def figures(self, network, slot):
        return {"wrong": slot["bit_errors"]}


class NeverDrops(Mechanism):
    def declare(self, config):
        return Declaration(drops=True, age_limit=3)

    def after(self, network, slot):
        network.buffers.drop_aged(30)


class Spy(Mechanism):
    shows = {"power": "row"}  # noqa: RUF012
    keeps = "hinders"

    def observe(self, network):
        return {"power": np.abs(network.channels()[0]).mean(axis=(1, 2, 3, 4))}


class Centred(Mechanism):
    def reward(self, network, slot):
        return np.full(network.rows, -1e-3 * network.levels.mean())


class GlobalDice(Mechanism):
    def reward(self, network, slot):
        return -np.random.random(network.rows)  # noqa: NPY002


@pytest.mark.parametrize(
    ("mechanism", "words"),
    [
        (Bonus, "'hinders'.*above 0"),
        (Toll, "'charges'"),
        (Cost, "only_charges"),
        (Blocks, "'masks'"),
        (Tires, "'levels'.*its state"),
        (Steered, "'csi'.*actions"),
        (Night, "'buffers'.*slot's number"),
        (Impatient, "'levels'.*ages"),
        (Unforeseen, "'chances'"),
        (NotByRate, "'hops'"),
        (NoThreshold, "least_rate=3"),
        (CountsErrors, "'bits'"),
        (NeverDrops, "age_limit=3"),
        (Centred, "more than its own seed"),
        (GlobalDice, "more than its own seed"),
    ],
)
def test_a_broken_promise_is_refused_with_the_finding(mechanism, words):
    with pytest.raises(ValueError, match=f"{mechanism.__name__}.*{words}"):
        check_promises(SMALL.replace(mechanisms=mechanism))


def test_showing_the_true_channels_breaks_hinders_only_where_the_scheduler_lacks_them():
    check_promises(SMALL.replace(mechanisms=Spy))
    with pytest.raises(ValueError, match="revealed channels"):
        check_promises(SMALL.replace(mechanisms=Spy, csi_beta=0.5))


def test_random_failures_with_their_true_chance_pass():
    config = SMALL.replace(mechanisms=Foreseen)
    assert evaluate(baselines.MWMaxLink(config), config, 20_000).outage.mean == pytest.approx(
        0.3, abs=4 * (0.21 / 20_000) ** 0.5
    )


@pytest.mark.parametrize(
    "use",
    [
        baselines.ceiling,
        baselines.Optimal,
        baselines.best_rule,
        lambda config: evaluate(baselines.RandomValid(config), config, 100),
        lambda config: gym.make_vec("MWMaxLink-v0", 2, config=config),
        lambda config: gym.make("MWMaxLink-v0", config=config, observation="features"),
    ],
)
def test_everything_that_rests_on_a_promise_checks_it(use):
    with pytest.raises(ValueError, match="Bonus does not keep"):
        use(SMALL.replace(mechanisms=Bonus))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rewards", r"Is it reward\(\)"),
        ("after_slot", r"Is it after\(\)"),
        ("mask", "It calls .*allows"),
        ("arrivals", "source_queue_size"),
        ("info", r"Declaration\(info"),
        ("chances", r"a counts\(\)"),
    ],
)
def test_a_method_that_nothing_would_call_is_refused(name, words):
    def method(self, network):
        return 0

    method.__name__ = name
    kind = type("Typo", (Mechanism,), {name: method, "__module__": __name__})
    with pytest.raises(ValueError, match=words):
        gym.make("TWMaxLink-v0", mechanisms=kind)


class WithHelper(Mechanism):
    def gains(self, network):
        return np.full((network.rows, 1, 1, 1), SETTINGS["path"])

    def gain(self, network):
        return Gain(path=self.gains(network))

    keeps = "levels"


SETTINGS = {"path": 1.0}


@pytest.mark.long
def test_no_optimum_is_reused_after_a_value_that_the_mechanism_reads_has_changed(monkeypatch):
    config = Config(clusters=1, relays=2, buffer_size=2, mechanisms=WithHelper)
    strong = baselines.Optimal(config).predicted_reward.mean
    monkeypatch.setitem(SETTINGS, "path", 0.5)
    halved = baselines.Optimal(config.replace(mechanisms=(), snr_db=5 - 10 * np.log10(2)))
    weak = baselines.Optimal(config).predicted_reward.mean
    assert weak == pytest.approx(halved.predicted_reward.mean, rel=0.05) and weak < 1.5 * strong
