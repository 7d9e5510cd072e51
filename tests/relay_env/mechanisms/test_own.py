"""Users' mechanisms."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import agents
import baselines
from baselines import MaxLink, RandomValid
from examples.battery import Battery
from relay_env import CompactEnv, Config, Mechanism, RelayEnv, RelayVectorEnv, evaluate, scenario
from tests import literal
from tests.helpers import assert_near, first_valid
from tests.released_eavesdropper import Eavesdropper

IDEAL = {"packets": "ideal", "reward": "goodput"}
TINY = scenario("OneWayMaxLink-v0", relays=1, buffer_size=1, snr_db=8, **IDEAL)
HOP = np.exp(-3 / 10**0.8)  # the chance that ½·log2(1 + E·|h|²) reaches 1


@pytest.mark.long
def test_the_battery_follows_its_markov_chain():
    config = TINY.replace(idle=True, mechanisms=Battery(capacity=2, harvest=0.25))
    chain = np.zeros((2, 3, 2, 3))  # from and to (level, charge)
    for level, charge in np.ndindex(2, 3):
        moves, left = HOP * (not level or charge > 0), charge - (level and charge > 0)
        for after, chance in ((1 - level, moves), (level, 1 - moves)):
            chain[level, charge, after, left] += chance * 0.75
            chain[level, charge, after, min(left + 1, 2)] += chance * 0.25
    shares = literal.stationary(chain.reshape(6, 6)).reshape(2, 3)
    result = evaluate(MaxLink(config), config, 200_000)
    assert_near(result.throughput, HOP * shares[1, 1:].sum())
    assert_near(result.empty_share, shares[:, 0].sum())
    assert result.record()["empty_share_high"] > result.empty_share.mean
    assert pickle.loads(pickle.dumps(result)).empty_share == result.empty_share
    assert result.difference(result, "empty_share") == (0, 0, 0) and "empty_share" in str(result)
    assert result.reward.high < baselines.ceiling(config).low


def test_the_eavesdropper_follows_its_markov_chain():
    config = TINY.replace(mechanisms="tests.released_eavesdropper:Eavesdropper(secrecy_rate=0.5)")
    needed = lambda g: max(2 * (1 + 10**0.3 * g) - 1, 3) / 10**0.8  # noqa: E731
    hop = quad(lambda g: np.exp(-g - needed(g)), 0, 40, points=[1 / 10**0.3])[0]
    full = literal.stationary([[1 - hop, hop], [hop, 1 - hop]])[1]
    result = evaluate(MaxLink(config), config, 200_000)
    assert_near(result.throughput, full * hop)
    assert_near(result.secrecy_outage, 1 - hop)


def test_its_draws_keep_runs_paired_and_rows_apart():
    config = TINY.replace(relays=2, mechanisms=Eavesdropper())
    envs, single = RelayVectorEnv(3, config), RelayEnv(config)
    (batch, _), (own, _), leaks = envs.reset(seed=5), single.reset(seed=7), set()
    for action in (0, 3, 1, 2):
        np.testing.assert_array_equal(batch["leak"][2], own["leak"])
        leaks |= {*batch["leak"][:, 0].tolist()}
        batch, own = envs.step(first_valid(batch))[0], single.step(action)[0]
    assert len(leaks) == 12


def test_what_it_shows_reaches_the_compact_view():
    env = CompactEnv(TINY, idle=True, mechanisms=Battery(capacity=4, harvest=0))
    env.reset(seed=0)
    for _ in range(30):
        observation = env.step(0)[0]
        assert observation[-2] == pytest.approx(env.simulator.hooks.mechanisms[-1].charge[0, 0] - 2)
    assert observation[-2] == -2


@pytest.mark.long
@pytest.mark.parametrize(
    "fields",
    [
        {"idle": True, "snr_db": 5, "mechanisms": Battery(harvest=0.15)},
        {"target_rate": 0.5, "mechanisms": Eavesdropper(gain_db=0)},
    ],
)
def test_the_best_rule_and_an_agent_beat_max_link(fields, tmp_path):
    config = scenario("OneWayMaxLink-v0", **IDEAL, **fields)
    agents.train(config, tmp_path, settings=agents.TrainSettings(steps=300_000), progress=False)
    paper, top = evaluate(MaxLink(config), config, 50_000), baselines.ceiling(config)
    for policy in (baselines.best_rule(config), agents.load(tmp_path)):
        result = evaluate(policy, config, 50_000)
        assert result.difference(paper).low > 0.05 and result.reward.high < top.high


class Silent(Mechanism):
    def counts(self, network, slot):
        return True

    def reward(self, network, slot):
        return 0.0


def test_one_that_acts_and_declares_nothing_is_refused_by_every_solver():
    config = Config(clusters=1, relays=2, mechanisms=Silent)
    for solve in (
        baselines.Optimal,
        baselines.ceiling,
        lambda c: evaluate(MaxLink(c), c, rare_events=True),
        lambda c: RelayEnv(c, csi_beta=1, observation="full").reset(),
    ):
        with pytest.raises(ValueError, match="Silent"):
            solve(config)


class Faulty(Mechanism):
    fault: str = ""
    shows = {"x": ("relay", 0, 1)}  # noqa: RUF012

    def observe(self, network):
        shape = network.rows, network.config.relays + (self.fault == "shape")
        return {"x": np.full(shape, {"NaN": np.nan, "range": 2}.get(self.fault, 0))}

    def allows(self, network):
        return np.ones(3, bool) if self.fault == "axes" else self.fault != "no action"

    def reward(self, network, slot):
        if self.fault == "read-only":
            slot["mode"] = 0
        return np.inf if self.fault == "infinity" else 0.0

    def figures(self, network, slot):
        return {"delay" if self.fault == "already" else "y": 1.0}


@pytest.mark.parametrize(
    "fault", ["shape", "NaN", "range", "axes", "no action", "read-only", "infinity"]
)
def test_a_fault_names_the_mechanism_and_its_cause(fault):
    config = Config(clusters=1, relays=2, mechanisms=Faulty(fault=fault))
    with pytest.raises(ValueError, match=f"mechanism Faulty: .*{fault}"):
        evaluate(RandomValid(config), config, 10, replicas=2, warmup=0)


def test_wrong_fields_and_names_are_refused():
    with pytest.raises(ValueError, match=r"Battery.*did you mean 'capacity'"):
        Battery(capacty=1)
    with pytest.raises(ValueError, match=r"Battery.*idle=True"):
        RelayEnv(mechanisms=Battery)
    with pytest.raises(ValueError, match=r"name=value"):
        Config(mechanisms="examples.battery:Battery(capacity=print(1))")
    config = Config(clusters=1, relays=2, mechanisms=Faulty(fault="already"))
    with pytest.raises(ValueError, match=r"'delay'.*already"):
        evaluate(RandomValid(config), config, 10, replicas=2, warmup=0)
