"""The optimum and the tuned baseline on systems with joint actions and declared states."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import gamma, norm

import baselines
import relay_env
from baselines import NoOptimumError, Optimal, analysis
from relay_env import Declaration, Gain, Mechanism, compare, evaluate, scenario
from relay_env.mechanisms import NOMA, AdaptiveRate, Battery, Nakagami, ShortPackets
from tests import literal
from tests.helpers import long, standard_error

GOODPUT = scenario("OneWayMaxLink-v0", packets="ideal", reward="goodput", relays=2, snr_db=6)
OPTIMA = [  # from exact Markov chains
    ("OneWaySuccessive-v0", {}, 0.69658),
    long(("OneWaySuccessive-v0", {"SuccessiveRelaying.cancel": False}, 0.67621)),
    ("OneWayNOMA-v0", {}, 0.67091),
    ("OneWayHarvesting-v0", {}, 0.40018),
]


@pytest.mark.parametrize("case", OPTIMA, ids=str)
@pytest.mark.long
def test_the_optimum_predicts_and_earns_that_of_the_exact_chain(case):
    env_id, fields, truth = case
    optimum = Optimal(config := scenario(env_id).replace(**fields))
    assert optimum.predicted_reward.mean == pytest.approx(truth, rel=0.002)
    assert evaluate(optimum, config, 600_000).throughput.mean == pytest.approx(truth, rel=0.005)
    assert baselines.ceiling(config) == optimum.predicted_reward


@pytest.mark.long
@pytest.mark.parametrize("case", [OPTIMA[0], *OPTIMA[2:]], ids=str)
def test_the_best_tuned_baseline_is_within_two_percent_of_the_optimum(case):
    config = scenario(case[0])
    assert evaluate(baselines.best_rule(config), config, 400_000).throughput.low > 0.98 * case[2]


@pytest.mark.parametrize("env_id", ["OneWayNOMA-v0", "OneWayHarvesting-v0"])
@pytest.mark.parametrize("kind", [Optimal, baselines.Backpressure])
def test_they_act_on_the_default_observation_as_on_the_full_one(env_id, kind):
    policy, env = kind(env_id), gym.make(env_id, observation="full")
    observation, keys = env.reset(seed=0)[0], gym.make(env_id).observation_space.keys()
    for _ in range(50):
        action = policy(observation)
        assert observation["action_mask"][action]
        assert policy({key: observation[key] for key in keys}) == action
        observation = env.step(action)[0]


def best_gain(states, choices, sweeps=1500):
    """Value iteration on lists. `choices(state)` gives, for each draw of the channels, its
    probability and the actions, each a list of (probability, reward, next state).
    """
    index = {state: at for at, state in enumerate(states)}
    rows, owners, weights = [], [], []
    for state in states:
        for chance, actions in choices(state):
            for outcomes in actions:
                rows.append(row := np.zeros(len(states) + 1))
                for probability, reward, following in outcomes:
                    row[[index[following], -1]] += probability, probability * reward
                owners.append(len(weights))
            weights.append((index[state], chance))
    rows, (at, chances) = np.array(rows), np.transpose(weights)
    starts, values = np.unique(owners, return_index=True)[1], np.zeros(len(states))
    for _ in range(sweeps):
        best = np.maximum.reduceat(rows @ np.append(values, 1), starts)
        steps = np.bincount(at.astype(int), chances * best) - values
        values += (steps - steps[0]) / 2
    assert np.ptp(steps) < 1e-6
    return steps.mean()


class Heat(Mechanism):
    """The relay warms as it sends, loses power when warm, and must rest when hot, at a cost."""

    def declare(self, config):
        return Declaration(states={"heat": ("row", 2)})

    def gain(self, network):
        power = np.ones((network.rows, 2, 1, 1))
        power[:, 1, 0] = 0.5**self.heat
        return Gain(power=power)

    def allows(self, network):
        allowed = np.ones((network.rows, 2, 1, 1), bool)
        allowed[:, 1, 0] = self.heat < 2
        return allowed

    def after(self, network, slot):
        sent = (network.hops["sent"] & (network.hops["mode"] == 1)).any(axis=1, keepdims=True)
        cools = np.abs(network.rayleigh("wind", 1)) ** 2 > 1
        self.heat = np.where(sent, self.heat + 1, np.maximum(self.heat - cools, 0))

    def reward(self, network, slot):
        return -0.05 * self.heat[:, 0]


@pytest.mark.long
def test_a_state_that_changes_the_gain_the_mask_and_the_reward_has_the_optimum_of_its_chain():
    def choices(state):
        level, heat = state
        good = [np.exp(-3 / 10**0.6 / power) for power in (1, 0.5**heat)]

        def rest(level):
            ends = (np.exp(-1), max(heat - 1, 0)), (1 - np.exp(-1), heat)
            return [(chance, -0.05 * end, (level, end)) for chance, end in ends]

        for up, down in itertools.product((0, 1), repeat=2):
            actions = [rest(level)] + [rest(level + up)] * (level < 3)
            if level and heat < 2:
                actions.append([(1, down - 0.05 * (heat + 1), (level - down, heat + 1))])
            yield np.prod(np.where([up, down], good, 1 - np.array(good))), actions

    truth = best_gain([*itertools.product(range(4), range(3))], choices)
    optimum = Optimal(config := GOODPUT.replace(relays=1, idle=True, mechanisms=Heat))
    assert optimum.predicted_reward.mean == pytest.approx(truth, rel=0.005)
    earned = evaluate(optimum, config, 400_000).reward
    assert abs(earned.mean - truth) < 4 * standard_error(earned)


class Duplex(Mechanism):
    keeps = "levels"

    def declare(self, config):
        return Declaration(joint=[((0, 0, 0), (1, 0, 0))])


class Erasures(Mechanism):
    keeps = ("levels", "chances")

    def chances(self, links):
        return np.where(links.spread(np.arange(2).reshape(1, 2, 1, 1)), 0.5, 0.8)

    def counts(self, network, slot):
        return network.uniform("lost") < np.where(slot["mode"], 0.5, 0.8)


def test_joint_actions_whose_hops_fail_at_random_have_the_optimum_of_their_chain():
    def choices(state):
        waiting, level = state

        def outcomes(up, down):
            for a, b, new in itertools.product((0, 1), repeat=3):
                chances = np.array([0.8 * up, 0.5 * down, 0.4])
                if chance := np.prod(np.where([a, b, new], chances, 1 - chances)):
                    after = min(waiting - a + new, 2), level + a - b
                    yield chance, -sum(after) - 5 * (waiting - a + new > 2), after

        pairs = itertools.product(range(1 + (waiting and level < 3)), range(1 + bool(level)))
        yield 1, [[*outcomes(*pair)] for pair in pairs]

    traffic = {"arrival_rate": 0.4, "queue_size": 2, "loss_weight": 5, "reward": "backlog"}
    config = GOODPUT.replace(relays=1, target_rate=None, mechanisms=[Duplex, Erasures], **traffic)
    truth = best_gain([*itertools.product(range(3), range(4))], choices)
    assert Optimal(config).predicted_reward.mean == pytest.approx(truth, rel=1e-3)


class Secretive(Heat):
    def reset(self, network):
        self._total = np.zeros(network.rows)

    def reward(self, network, slot):
        self._total += slot["packets"]
        return -0.01 * (self._total % 2)


class Impatient(Heat):
    def reward(self, network, slot):
        return -0.01 * slot["delay"]


class Ageist(Heat):
    def reward(self, network, slot):
        return -0.01 * network.buffers.ages.max(axis=(1, 2))


class Foreseeing(Heat):
    """The scheduler sees, in its gain, the draw that later cools the relay."""

    def gain(self, network):
        return Gain(path=np.abs(network.rayleigh("wind", 1))[..., None, None])


class Undeclared(Mechanism):
    def allows(self, network):
        return True


@pytest.mark.parametrize(
    ("mechanism", "fields", "cause"),
    [
        (Secretive, {}, "remembers more than it declares"),
        (Impatient, {}, "ages, delay or latency"),
        (Ageist, {}, "ages, delay or latency"),
        (Foreseeing, {}, "a draw that an earlier method has made"),
        (Undeclared, {}, r"Declaration\(states=...\)"),
        (Battery(capacity=3, harvest=0.2), {"relays": 12}, "over 16,777,216 states"),
    ],
)
def test_what_the_solver_cannot_handle_it_refuses_with_the_reason(mechanism, fields, cause):
    with pytest.raises(NoOptimumError, match=cause):
        Optimal(GOODPUT.replace(**{"relays": 1, "idle": True, "mechanisms": mechanism} | fields))


class Declares(Mechanism):
    states: str = "{'x': ('relay', 2)}"
    change: str = "self.x"

    def declare(self, config):
        return Declaration(states=eval(self.states))

    def after(self, network, slot):
        self.x = eval(self.change)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"change": "self.x + 1"}, "the state x must lie from 0 to 2, and gave 3"),
        ({"change": "self.x - 1"}, "the state x must lie from 0 to 2, and gave -1"),
        ({"change": "self.x + 0.5"}, "whole numbers"),
        ({"change": "self.x[:, 0]"}, r"the state x needs shape"),
        ({"states": "{'x': 3}"}, r"\(scope, largest\)"),
        ({"states": "{'x': ('relays', 3)}"}, "did you mean 'relay'"),
        ({"states": "{'x': ('relay', 0)}"}, "largest value"),
        ({"states": "{'change': ('relay', 1)}"}, "needs a free name"),
        ({"states": "{'buffer': ('relay', 1)}"}, "is taken"),
    ],
)
def test_a_wrong_state_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        env = relay_env.RelayEnv(GOODPUT.replace(mechanisms=Declares(**fields)))
        env.reset(seed=0)
        for _ in range(3):
            env.step(0)


class Independent:
    independent_slots = True

    def __init__(self, config, rng):
        self.rng, self.shadowing = rng, 1

    def step(self):
        h = self.shadowing * literal.rayleigh(self.rng, 2, 1, 1, 1, 1)
        return h[0], 0.5 * h[1, ..., None]


class Shadowed(Independent):
    def __init__(self, config, rng):
        self.rng, self.shadowing = rng, rng.lognormal()


@pytest.mark.long
def test_a_channel_model_is_solved_if_its_slots_are_independent():
    config = GOODPUT.replace(relays=1, snr_db=12)
    truth = Optimal(config.replace(bc_gain_db=20 * np.log10(0.5))).predicted_reward.mean
    found = Optimal(config.replace(channel_model=Independent)).predicted_reward
    assert abs(found.mean - truth) < 4 * standard_error(found)
    with pytest.raises(NoOptimumError, match="correlated 1 slot"):
        Optimal(config.replace(channel_model=Shadowed))


def test_max_link_on_batteries_has_the_reference_values():
    result = evaluate(baselines.MaxLink("OneWayHarvesting-v0"), "OneWayHarvesting-v0", 400_000)
    for found, truth in ((result.throughput, 0.29034), (result.delay, 16.05)):
        assert abs(found.mean - truth) < 4 * standard_error(found)


def test_a_battery_pays_for_each_hop_and_then_harvests():
    envs = gym.make_vec("OneWayHarvesting-v0", 4000)
    observation, gained = envs.reset(seed=0)[0], []
    assert not observation["charge"].any()
    for _ in range(12):
        before, valid = observation["charge"], observation["action_mask"]
        assert (valid[:, 2:4] == (before > 0) * (observation["buffer"] > 0)).all()
        observation, *_, info = envs.step(np.where(valid[:, 2], 2, 0))
        left = before - np.outer((info["mode"] == 1) & ~info["invalid_action"], [1, 0])
        assert np.isin(observation["charge"] - left, (0, 1)).all()
        gained += (observation["charge"] - left)[left < 3].tolist()
    assert np.mean(gained) == pytest.approx(0.22, abs=4 * 0.42 / len(gained) ** 0.5)


@pytest.mark.parametrize("m", [0.5, 3])
def test_nakagami_gains_are_gamma_distributed_around_each_links_mean(m):
    config = GOODPUT.replace(mechanisms=Nakagami(m=m), bc_gain_db=-10, doppler=0.1)
    batch = gym.make_vec("OneWayMaxLink-v0", 5000, config=config).reset(seed=0)[0]
    gains = batch["distance"] / 4 / [1, 1, 0.1, 0.1]
    for share in (0.02, 0.5, 0.9):
        found = (gains < gamma.ppf(share, m, scale=1 / m)).mean()
        assert found == pytest.approx(share, abs=4 * (share * (1 - share) / gains.size) ** 0.5)


def test_short_packets_fail_by_the_normal_approximation():
    def failure(snr, n=200, k=160):
        dispersion = (1 - (1 + snr) ** -2.0) * np.log2(np.e) ** 2
        return norm.sf((n * np.log2(1 + snr) - k + np.log2(n) / 2) / np.sqrt(n * dispersion))

    assert failure(1) == pytest.approx(6.567e-3, rel=1e-3)
    short = ShortPackets(symbols=200, bits=160)
    config = GOODPUT.replace(mechanisms=short, target_rate=None, snr_db=0, observation="full")
    envs = gym.make_vec("MWMaxLink-v0", 20_000, config=config)
    batch = envs.reset(seed=0)[0]
    expected = failure(batch["distance"].astype(float) / 4)
    assert np.allclose(1 - batch["link_success"], expected, atol=1e-5)
    outages, chances = envs.step(np.zeros(20_000, int))[4]["outage"], expected[:, 0]
    for part in (chances < 0.5, chances >= 0.5):
        spread = (chances * (1 - chances))[part].sum() ** 0.5
        assert abs(outages[part].sum() - chances[part].sum()) < 4 * spread


@pytest.mark.parametrize(
    ("mechanisms", "fields", "cause"),
    [
        ([Battery(capacity=1, harvest=1)], {}, "idle=True"),
        ([Battery(capacity=1, harvest=1), NOMA()], {"idle": True, "clusters": 2}, "twice"),
        ([Nakagami(m=2)], {"antennas": 2}, "antennas=1"),
        ([Nakagami(m=2)], {"rician_k": 1}, "rician_k"),
        ([Nakagami(m=2)], {"feedback_delay": 1}, "outdated"),
        ([Nakagami(m=2)], {"direct_gain_db": 0}, "direct"),
        ([ShortPackets(symbols=9, bits=9)], {"packets": "bits"}, "packets='ideal'"),
        ([ShortPackets(symbols=9, bits=9), AdaptiveRate()], {}, "ShortPackets"),
    ],
)
def test_a_pair_that_is_not_modelled_is_refused(mechanisms, fields, cause):
    with pytest.raises(ValueError, match=cause):
        GOODPUT.replace(mechanisms=mechanisms, **fields)


@pytest.mark.long
@pytest.mark.parametrize(
    "more", [Battery(capacity=1, harvest=0.4), Nakagami(m=2), ShortPackets(symbols=20, bits=45)]
)
def test_beside_successive_relaying_the_optimum_earns_its_prediction_and_is_not_beaten(more):
    config = scenario("OneWaySuccessive-v0", relays=2, idle=True, mechanisms=more)
    policies = Optimal(config), baselines.best_rule(config), baselines.JointMaxLink(config)
    best, tuned, published = compare(dict(enumerate(policies)), config, 300_000).values()
    assert best.reward.mean == pytest.approx(policies[0].predicted_reward.mean, rel=0.006)
    assert tuned.difference(best).low <= 0 <= tuned.difference(published).high
    assert tuned.reward.mean > 0.97 * best.reward.mean


def test_a_run_stops_at_its_target_of_outages_with_an_interval_that_holds_the_exact_value():
    config = scenario("OneWayMaxLink-v0", packets="ideal", snr_db=14)
    result = evaluate(baselines.MaxLink(config), config, 10**9, target_outages=100)
    assert 100 <= result.totals["outage"].sum() < 150
    truth, (mean, low, high) = analysis.max_link_chain(config).outage, result.outage
    assert 2 * low - mean < truth < 2 * high - mean and 0.15 < (high - low) / 2 / mean < 0.3
    with pytest.raises(ValueError, match="target_outages needs hops that can fail"):
        evaluate(baselines.MWMaxLink("MWMaxLink-v0"), "MWMaxLink-v0", target_outages=1)
