"""Two hops in a slot, against the literal copy, the exact chains' values and formulas."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st

import baselines
import relay_env
from relay_env import Declaration, Gain, Mechanism, decode_action, evaluate, joint_actions, kernel
from relay_env.mechanisms import NOMA, AdaptiveRate, Eavesdropper, SuccessiveRelaying, Underlay
from relay_env.wrappers import PerLinkObservation
from tests import literal

THRESHOLD = 3  # the SNR that reaches a rate of 1
IRI_DB = 8


def network(*mechanisms, **fields):
    fields = {"packets": "ideal", "reward": "goodput", "snr_db": 10, **fields}
    return relay_env.scenario("OneWayMaxLink-v0", mechanisms=mechanisms, **fields)


def make(config, **keywords):
    return gym.make("MWMaxLink-v0", config=config, **keywords)


SUCCESSIVE = network(SuccessiveRelaying(iri_db=IRI_DB), snr_db=8)
TWO_CLUSTERS = network(NOMA(), clusters=2, relays=2, snr_db=12, cluster_gain_db=(0, -6))


class Successive(SuccessiveRelaying):
    """It also tells the literal copy its draws."""

    def joint_gain(self, network):
        relays = network.config.relays
        self._uniforms = network.uniform("interference", relays, relays - 1)
        return super().joint_gain(network)


class AllPairs(Mechanism):
    """Any two hops may share a slot, and the second then has half the power."""

    def declare(self, config):
        return Declaration(joint=itertools.permutations(links_of(config), 2))

    def joint_gain(self, network):
        return Gain(power=np.array([1, 0.5]))


class Shadowed(Mechanism):
    """The first relay's downlinks have a third of the power, and the last's uplinks are masked."""

    def gain(self, network):
        power = np.ones((1, network.config.modes, 1, network.config.relays))
        power[:, 1, :, 0] = 1 / 3
        return Gain(power=power)

    def allows(self, network):
        allowed = np.ones((1, network.config.modes, 1, network.config.relays), bool)
        allowed[:, 0, :, -1] = False
        return allowed


def links_of(config):
    relayed = itertools.product(range(2), range(config.clusters), range(config.relays))
    return [*relayed, *((2, c, 0) for c in range(config.clusters) if config.modes == 3)]


def literal_actions(config, env, observation):
    """For each action that sends: its hops, their SINRs and their energies."""
    gains = dict(enumerate(h.squeeze() for h in relay_env.channel_views(observation, config)))
    if config.modes == 3:
        gains[2] = relay_env.direct_channels(observation, config)
    shaped = {mode: np.abs(h).reshape(config.clusters, -1) ** 2 for mode, h in gains.items()}
    snr = {
        (m, c, r): 10 ** (config.snr_db / 10) * float(shaped[m][c, r])
        for m, c, r in links_of(config)
    }
    actions = [((hop,), (snr[hop],), (1,)) for hop in snr]
    for mechanism in env.unwrapped.simulator.hooks.mechanisms:
        if isinstance(mechanism, Successive):
            draws = -(10 ** (IRI_DB / 10)) * np.log(mechanism._uniforms.ravel())
            pairs = itertools.permutations(range(config.relays), 2)
            for (i, j), draw in zip(pairs, draws, strict=True):
                up, down = hops = (0, 0, i), (1, 0, j)
                found = literal.successive_sinrs(
                    snr[up], snr[down], draw, THRESHOLD, mechanism.cancel
                )
                actions.append((hops, *found))
        if isinstance(mechanism, NOMA):
            pairs = itertools.combinations(range(config.clusters), 2)
            for mode, pair, relay in itertools.product((0, 1), pairs, range(config.relays)):
                hops = tuple((mode, cluster, relay) for cluster in pair)
                actions.append((hops, *literal.noma_sinrs(mode, *map(snr.get, hops), THRESHOLD)))
        if isinstance(mechanism, AllPairs):
            for a, b in itertools.permutations(snr, 2):
                actions.append(((a, b), (snr[a], snr[b] / 2), (1, 0.5)))
    return actions


def arrivals_of(config, slots):
    """They depend on the seed alone, so a network that never sends shows them."""
    if not config.arrival_rate:
        return np.zeros((slots, config.clusters), int)
    env = make(config.replace(queue_size=1000, deadline=None, late="drop"))
    queues = [env.reset(seed=5)[0]["queue"]]
    queues += [env.step(env.action_space.n - 1)[0]["queue"] for _ in range(slots)]
    return np.rint(np.diff(queues, axis=0) * 1000).astype(int)


def play_beside_the_literal_copy(config, choose, slots):
    """`choose` gets the observation, and the literal SINRs and mask. Returns the joint slots."""
    env, queues = make(config, observation="full"), literal.JointQueues(config)
    is_shadowed = any("Shadowed" in call for call in config.mechanisms)
    observation, served, joint_slots = env.reset(seed=5)[0], np.ones(config.clusters), 0
    for arrivals in arrivals_of(config, slots):
        hops_of, sinrs, energies = zip(*literal_actions(config, env, observation), strict=True)
        valid = [
            queues.allows(hops)
            and not (is_shadowed and any(hop[::2] == (0, config.relays - 1) for hop in hops))
            for hops in hops_of
        ]
        assert observation["action_mask"].tolist() == valid + [1] * config.offers_idle
        scale = 10 ** (config.snr_db / 10) / 4
        paired = np.array([each for each in sinrs if len(each) == 2])
        assert np.allclose(scale * observation["hop_distance"], paired, rtol=1e-4)
        assert np.allclose(
            scale * observation["distance"][: len(sinrs)], [*map(min, sinrs)], rtol=1e-4
        )
        successes = [sum(sinr >= THRESHOLD for sinr in each) for each in sinrs]
        assert observation["link_success"][: len(sinrs)].tolist() == successes

        action = choose(observation, sinrs, valid)
        predicted, is_masked = (
            observation["link_reward"][action],
            not observation["action_mask"][action],
        )
        observation, reward, _, _, info = env.step(action)
        hops = hops_of[action] if action < len(valid) and valid[action] else ()
        sent, goodput, delivered = info["hops"][info["hops"]["sent"]], 0, np.zeros(config.clusters)
        assert sent[["mode", "cluster", "relay"]].tolist() == [*hops]
        for index, hop in enumerate(hops):
            succeeds = sinrs[action][index] >= THRESHOLD
            latency = queues.move(hop) if succeeds else None
            power = 1 / 3 if is_shadowed and hop[::2] == (1, 0) else 1
            assert sent[index]["energy"] == pytest.approx(energies[action][index] * power, rel=1e-4)
            assert (sent[index]["groups"], sent[index]["latency"]) == (succeeds, latency or 0)
            delivered[hop[1]] += latency is not None
            goodput += latency is not None and latency <= (config.deadline or np.inf)
        queues.end_slot(arrivals)
        assert (info["groups"], info["packets"]) == (sent["groups"].sum(), delivered.sum())
        assert info["outage"] == (len(hops) > 0 and not info["groups"])
        assert info["energy"] == pytest.approx(sent["energy"].sum())
        assert info["stored"] == sum(map(len, queues.stored))
        assert info["queued"] == sum(map(len, queues.waiting))

        served = served * (1 - 1 / config.fairness_window) + delivered
        jain = served.sum() ** 2 / (served**2).sum() / config.clusters
        of_the_hops = goodput - config.energy_weight * info["energy"]
        charges = config.fairness_weight * (1 - jain) + config.delay_weight * info["stored"]
        if is_masked:
            assert info["invalid_action"] and reward < -charges - 2 * config.energy_weight
        else:
            assert reward == pytest.approx(of_the_hops - charges, abs=1e-9)
            assert predicted == pytest.approx(of_the_hops, abs=1e-5)
        joint_slots += len(hops) == 2
    return joint_slots


SYSTEMS = {
    "successive": ([Successive(iri_db=IRI_DB)], {}),
    "noma": ([NOMA()], {"clusters": 3, "relays": 2, "snr_db": 14}),
    "all pairs": ([AllPairs()], {"clusters": 2, "relays": 2, "direct_gain_db": -2}),
}
BESIDE = {
    "nothing": {},
    "shared buffers": {"buffer_sharing": "cluster", "initial_fill": 0.7},
    "traffic": {"arrival_rate": 0.6, "queue_size": 3, "buffer_sharing": "cluster"},
    "a deadline": {"deadline": 4, "initial_fill": 0},
    "a soft deadline": {"deadline": 3, "late": "keep", "buffer_sharing": "cluster"},
    "fairness": {"fairness_weight": 2.0, "fairness_window": 10},
    "prices": {"energy_weight": 0.3, "delay_weight": 0.1, "idle": True},
    "retransmission": {"retransmit": True},
    "a gain and a mask": {"mechanisms": [Shadowed()], "energy_weight": 0.1, "idle": True},
    "slow fading": {"doppler": 0.05, "rician_k": 1},
}


@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("system", SYSTEMS)
def test_any_action_plays_as_in_the_literal_copy(system, beside):
    (mechanisms, fields), more = SYSTEMS[system], dict(BESIDE[beside])
    config = network(*mechanisms, *more.pop("mechanisms", ()), **fields | more)
    rng = np.random.default_rng(0)

    def choose(observation, sinrs, valid):  # now and then a masked one
        mask = observation["action_mask"]
        return int((rng.random(len(mask)) + 0.9 * mask * (rng.random() < 0.9)).argmax())

    assert play_beside_the_literal_copy(config, choose, 70) >= 5


@pytest.mark.parametrize(
    "config",
    [
        network(Successive(iri_db=IRI_DB), snr_db=8),
        network(Successive(iri_db=IRI_DB, cancel=False), relays=5, buffer_size=1),
        network(Successive(iri_db=IRI_DB), arrival_rate=0.5, direct_gain_db=-5),
        TWO_CLUSTERS,
        network(NOMA(), clusters=4, relays=2, snr_db=15),
    ],
)
def test_joint_max_link_chooses_as_its_literal_copy(config):
    scheme = baselines.JointMaxLink(config)
    default_keys = make(config).observation_space.keys()

    def choose(observation, sinrs, valid):
        expected = literal.joint_max_link(sinrs, valid, THRESHOLD)
        assert scheme(observation) == expected
        assert scheme({key: observation[key] for key in default_keys}) == expected
        return expected

    assert play_beside_the_literal_copy(config, choose, 150) >= 10


@pytest.mark.parametrize(
    ("config", "truths"),
    [  # from an independent simulation, good to 0.0005 in throughput and 0.3% in delay
        (SUCCESSIVE, (0.65258, 0.01543, 6.126)),
        (SUCCESSIVE.replace(**{"SuccessiveRelaying.cancel": False}), (0.63271, 0.01557, 6.126)),
        (TWO_CLUSTERS, (0.62136, 0.00132, 10.856)),
    ],
)
def test_joint_max_link_has_the_reference_throughput_outage_and_delay(config, truths):
    result = evaluate(baselines.JointMaxLink(config), config, 400_000, seed=1)
    errors = 0.0005, 0.0001, 0.003 * truths[2]
    found = result.throughput, result.outage, result.delay
    for estimate, truth, error in zip(found, truths, errors, strict=True):
        assert abs(estimate.mean - truth) < estimate.high - estimate.low + error
    assert result.ber_bound.mean == result.pep.mean == 0
    assert sum(each.throughput.mean for each in result.clusters) == pytest.approx(found[0].mean)


def test_an_uplink_survives_its_interference_as_the_formula_says():
    config = network(SuccessiveRelaying(iri_db=10), relays=2, snr_db=10 * np.log10(30))
    batch, _ = gym.make_vec("MWMaxLink-v0", 40_000, config=config).reset(seed=0)
    share = (batch["hop_distance"][:, :, 0] * 30 / 4 >= THRESHOLD).mean()
    assert share == pytest.approx(0.47967, abs=4 * 0.5 / 80_000**0.5)


class Pair(Mechanism):
    joint: str = "[((0, 0, 0), (0, 0, 1))]"

    def declare(self, config):
        return Declaration(joint=eval(self.joint))


class Erasures(Mechanism):
    def counts(self, network, slot):
        return network.uniform("lost") < 0.5


class SeenErasures(Erasures):
    shows = {"clear": "row"}  # noqa: RUF012

    def observe(self, network):
        return {"clear": 1.0 * (network.uniform("lost") < 0.5)[:, None]}


def test_each_hop_has_its_own_draw_unless_the_scheduler_saw_it():
    def first_slot(erasures, rows=4000):
        config = network(Pair(), erasures, target_rate=None)
        envs = gym.make_vec("MWMaxLink-v0", rows, config=config.replace(initial_fill=0))
        batch, _ = envs.reset(seed=0)
        return batch, envs.step(np.full(rows, joint_actions(config)[0]))[4]["groups"]

    shares = np.bincount(first_slot(Erasures())[1]) / 4000
    assert shares == pytest.approx([0.25, 0.5, 0.25], abs=4 * 0.5 / 4000**0.5)
    batch, groups = first_slot(SeenErasures())
    assert (groups == 2 * batch["clear"][:, 0]).all()


@settings(max_examples=8)
@given(st.sampled_from([1, 2]), st.sampled_from(["one-way", "two-way"]), st.integers(0, 99))
def test_a_joint_hop_has_the_rate_of_its_scaled_channel_with_any_antennas(antennas, exchange, seed):
    fields = {"antennas": antennas, "exchange": exchange, "buffer_size": 4, "initial_fill": 0.5}
    config = network(AllPairs(), relays=2, reward="sum_rate", target_rate=1e-6, **fields)
    env = make(config, observation="full")
    observation, _ = env.reset(seed=seed)
    ma, bc = relay_env.channel_views(observation, config)
    action, expected = joint_actions(config)[seed % 12], 0
    for (mode, _, relay), power in zip(decode_action(env, action), (1, 0.5), strict=True):
        matrices = bc[0, relay] if mode else [ma[0, relay]]
        expected += sum(literal.rate(h, power * config.energy_per_antenna) for h in matrices)
    assert observation["link_reward"][action] == pytest.approx(expected, rel=1e-4)
    assert env.step(action)[1] == pytest.approx(expected, rel=1e-4)


def own_reward(outcome):
    return 1.0 * outcome["groups"] + 0.01 * outcome["stored"]


@pytest.mark.filterwarnings("ignore:.*always idling")
@pytest.mark.parametrize("reward", ["outage", "ber", "counted_ber", "backlog", own_reward])
def test_the_per_hop_reward_adds_up_and_a_masked_action_earns_less(reward):
    traffic = {"arrival_rate": 0.9, "loss_weight": 2} if reward == "backlog" else {}
    config = network(AllPairs(), relays=2, snr_db=6, reward=reward, **traffic)
    envs = gym.make_vec("MWMaxLink-v0", 500, config=config)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(4):
        _, rewards, _, _, info = envs.step(envs.action_space.sample())
    hops, is_masked = info["hops"], info["invalid_action"]
    failures = (hops["sent"] & (hops["groups"] == 0)).sum(axis=1)
    expected = {
        "outage": -failures,
        "backlog": -(info["queued"] + info["stored"] + 2 * info["lost"]),
        own_reward: info["groups"] + 0.01 * info["stored"] * hops["sent"].sum(axis=1),
    }.get(reward, -failures / 2)
    assert failures.max() == 2
    assert rewards[~is_masked] == pytest.approx(expected[~is_masked])
    assert (rewards[is_masked] < (expected - (reward != "backlog"))[is_masked]).all()
    assert reward == "backlog" or rewards[is_masked].max() < rewards[~is_masked].min()


def test_joint_actions_lie_after_the_direct_links_and_before_the_idle_action():
    config = TWO_CLUSTERS.replace(direct_gain_db=0, idle=True)
    assert (joint_actions(config), config.actions) == (range(10, 14), 15)
    assert decode_action(config, 9) == (2, 1, 0)
    assert decode_action(config, 13) == ((1, 0, 1), (1, 1, 1))
    first, second = decode_action(config, np.arange(10, 14))
    assert (first.mode.tolist(), second.relay.tolist()) == ([0, 0, 1, 1], [0, 1, 0, 1])
    with pytest.raises(ValueError, match="decode those apart"):
        decode_action(config, [0, 10])
    assert joint_actions("MWMaxLink-v0") == range(0)


def test_two_mechanisms_each_scale_their_own_joint_actions():
    observation, _ = make(network(Pair(), AllPairs(), relays=2)).reset(seed=0)
    alone = observation["distance"]
    assert observation["hop_distance"][:2].tolist() == [[*alone[:2]], [alone[0], alone[1] / 2]]


def test_the_link_table_and_the_picture_show_both_hops():
    plain = make(TWO_CLUSTERS.replace(initial_fill=0), render_mode="ansi")
    env, twin = PerLinkObservation(plain), make(plain.unwrapped.config)
    env.reset(seed=0), twin.reset(seed=0)
    table, observation = env.step(9)[0], twin.step(9)[0]
    assert (
        "MA, cluster 0 -> relay 1" in plain.render()
        and "MA, cluster 1 -> relay 1" in plain.render()
    )
    assert table in env.observation_space
    row = dict(zip(env.feature_names, table[11], strict=True))  # both downlinks of relay 1
    assert (row["joint"], row["mode"], row["second_mode"]) == (1, 1, 1)
    assert [row["buffer"], row["second_buffer"]] == observation["buffer"][[1, 3]].tolist()
    assert [row["hop_distance"], row["second_hop_distance"]] == observation["hop_distance"][
        3
    ].tolist()
    assert row["second_csi_bc_0_0_0_im"] == observation["csi_bc"][7]
    without = PerLinkObservation(make(TWO_CLUSTERS.replace(mechanisms=(), initial_fill=0)))
    columns = [env.feature_names.index(name) for name in without.feature_names]
    assert (without.reset(seed=1)[0] == env.reset(seed=1)[0][:8, columns]).all()


@pytest.mark.parametrize("reward", ["goodput", "sum_rate"])
def test_each_joint_action_is_a_choice_of_the_compact_view(reward):
    config = SUCCESSIVE.replace(idle=True, reward=reward, initial_fill=0.4)
    env = gym.make("OneWayMaxLinkCompact-v1", config=config)
    envs = gym.make_vec("OneWayMaxLinkCompact-v1", 1, config=config)
    assert env.action_space.n == 6 + 6 + 1
    for choice in range(6, 13):
        env.reset(seed=choice), envs.reset(seed=choice)
        observation, paid, _, _, info = env.step(choice)
        assert (info["link"], info["redirected"]) == (choice, False)
        assert observation in env.observation_space
        assert envs.step(np.array([choice]))[1] == pytest.approx([paid])


@pytest.mark.filterwarnings("ignore:.*(unconventional shape|different from the unwrapped)")
def test_the_environment_passes_gymnasiums_checks_and_can_be_copied():
    env = make(TWO_CLUSTERS).unwrapped
    check_env(env)
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for action in (8, 9, 10, 11):
        hops = env.step(action)[4]["hops"]
        assert all((twin.step(action)[4]["hops"] == hops).all() for twin in twins)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_batch_reports_its_hops_across_the_end_of_an_episode(mode):
    config = TWO_CLUSTERS.replace(initial_fill=0)
    envs = gym.make_vec("MWMaxLink-v0", 3, config=config, max_episode_steps=2, autoreset_mode=mode)
    assert not envs.reset(seed=0)[1]["hops"]["sent"].any()
    envs.step(actions := np.array([8, 0, 9]))
    envs.reset(options={"reset_mask": np.array([False, False, True])})
    info = envs.step(actions)[4]
    ended = info["final_info"] if mode == "SameStep" else info
    assert ended["hops"]["sent"][:2].tolist() == [[True, True], [True, False]]
    assert info["hops"]["relay"][2].tolist() == [1, 1]


class ForOneHop(Mechanism):
    def after(self, network, slot):
        self._relays = slot["relay"]


@kernel
def _first_relay(slots):
    return slots[0].relay


class CompiledForOneHop(Mechanism):
    def reward(self, network, slot):
        return np.full(network.rows, _first_relay(slot))


@pytest.mark.parametrize("mechanism", [ForOneHop, CompiledForOneHop])
def test_a_mechanism_for_one_hop_is_sent_to_network_hops(mechanism):
    with pytest.raises(ValueError, match=r"network\.hops"):
        env = make(network(Pair(), mechanism()))
        env.reset(seed=0)
        env.step(0)


class Scaled(Pair):
    noise: str = "1"

    def joint_gain(self, network):
        return Gain(noise=eval(self.noise))


class GainFromSNR(Mechanism):
    def gain(self, network):
        return Gain(power=1 / network.snr())


class Bundles(Mechanism):
    def counts(self, network, slot):
        return np.full(network.rows, 2)


@pytest.mark.parametrize(
    ("mechanisms", "fields", "cause"),
    [
        ([Pair(joint="[((0, 0, 0), (1, 0, 3))]")], {}, r"hop \(1, 0, 3\), which does not exist"),
        ([Pair(joint="[((0, -1, 0), (1, 0, 0))]")], {}, "does not exist"),
        ([Pair(joint="[((0, 0, 0), (2, 0, 0))]")], {}, "needs a direct_gain_db"),
        ([Pair(joint="[((0, 0, 0), (2, 0, 1))]")], {"direct_gain_db": 0}, "takes relay 0"),
        ([Pair(joint="[((0, 0, 1), (0, 0, 1))]")], {}, "same hop twice"),
        ([Pair(joint="[(0, 0, 0), (1, 0, 0)]")], {}, "pairs of hops"),
        ([Pair(joint="[((0, 0, 0), (1, 0))]")], {}, "pairs of hops"),
        ([Pair(joint="[((0, 0, 0), (1, 0, 0.5))]")], {}, "whole numbers"),
        ([Pair(joint="True")], {}, "pairs of hops"),
        ([Scaled(joint="[]")], {}, r"joint_gain\(\) has no effect"),
        ([Scaled(noise="np.ones((1, 1, 3))")], {}, r"joint_gain\(\).noise needs shape"),
        ([Scaled(noise="np.array([1, -1])")], {}, "must lie from .* gave -1"),
        ([Scaled(noise="np.nan")], {}, "NaN"),
        ([Pair()], {"packets": "bits"}, "packets='ideal'"),
        ([Pair()], {"csi_beta": 0.1}, "perfect CSI, so csi_beta=0"),
        ([Pair()], {"feedback_delay": 1}, "perfect CSI, so feedback_delay=0"),
        ([Pair()], {"pilots": "overheard"}, "perfect CSI, so pilots='all'"),
        ([Pair()], {"power_levels_db": (0, 3)}, "one power level"),
        ([Pair()], {"broadcast": "alamouti", "buffer_sharing": "cluster"}, "broadcast='single'"),
        ([Pair(), AdaptiveRate()], {}, "AdaptiveRate: .* joint actions"),
        ([Pair(), Eavesdropper()], {}, "Eavesdropper: .* joint actions"),
        ([Pair(), Underlay()], {}, "Underlay: .* joint actions"),
        ([Pair(), Bundles()], {}, "no joint actions"),
        ([GainFromSNR()], {}, r"snr\(\) holds after every gain"),
        ([NOMA()], {"clusters": 1000, "relays": 4}, "limit of 100,000"),
        ([NOMA()], {}, "clusters=2"),
        ([NOMA()], {"clusters": 2, "antennas": 2}, "antennas=1"),
        ([SuccessiveRelaying(iri_db=0)], {"clusters": 2}, "clusters=1"),
        ([SuccessiveRelaying(iri_db=0)], {"relays": 1}, "relays=2"),
    ],
)
def test_bad_input_is_refused_with_its_cause(mechanisms, fields, cause):
    with pytest.raises(ValueError, match=cause):
        env = make(network(*mechanisms, **fields))
        env.reset(seed=0)
        env.step(0)


@pytest.mark.parametrize(
    "use",
    [
        lambda config: baselines.ceiling(config.replace(doppler=0.1)),
        baselines.OptimalTimers,
        lambda config: relay_env.parallel_env(config),
        lambda config: evaluate(baselines.MaxLink(config), config, 1000, rare_events=True),
    ],
)
def test_what_knows_only_single_hops_refuses_joint_actions(use):
    with pytest.raises(ValueError, match="two hops in a slot"):
        use(SUCCESSIVE.replace(reward="outage"))


@pytest.mark.filterwarnings("ignore:the intervals")
@pytest.mark.parametrize("name", ["MaxLink", "MWMaxLink", "TWMaxLink", "MaxWeight", "LuoTeh"])
def test_a_scheme_of_one_hop_plays_as_it_does_without_joint_actions(name):
    def totals(config):
        result = evaluate(getattr(baselines, name)(config), config, 4000, replicas=8, warmup=10)
        return [getattr(result, m).mean for m in ("throughput", "delay", "outage", "energy")]

    assert totals(TWO_CLUSTERS) == totals(TWO_CLUSTERS.replace(mechanisms=()))
