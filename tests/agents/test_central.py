"""The parts of the agents `value` and `csi`, and what they learn on systems of a user's own."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import gmean, hmean

import agents
from agents.central.afterstates import Afterstates
from agents.central.critic import Critic, inputs_for
from agents.central.layers import Dense
from agents.central.link_model import LinkModel, Probes, weakness_of
from agents.central.offer import HandedOffer
from agents.central.spectrum import spectrum_of
from agents.gram import gram_features
from baselines import Optimal
from baselines.schemes import published_scheme
from relay_env import Config, Declaration, Gain, Mechanism, compare, scenario
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.mechanisms import AdaptiveRate, Battery, ShortPackets
from relay_env.simulator import Simulator
from tests import literal
from tests.baselines.test_own_systems import GOODPUT, Duplex, Heat
from tests.helpers import long

QUEUES = {"arrival_rate": 0.4, "queue_size": 3}
AT_RANDOM = Battery(capacity=2, harvest=0.2), ShortPackets(symbols=100, bits=220)
NETWORKS = {
    "plain": Config(clusters=2, relays=3),
    "levels": Config(clusters=2, relays=2, power_levels_db=(0, 3), energy_weight=1e-3),
    "outages": Config(clusters=2, relays=2, target_rate=1.0),
    "queues": scenario("MWMaxLinkTraffic-v0", clusters=2, relays=2, retransmit=False),
    "direct": scenario("OneWayDirect-v0", clusters=2, **QUEUES),
    "shared": scenario("OneWayDirect-v0", clusters=2, buffer_sharing="cluster", **QUEUES),
    "several": scenario("OneWayAdaptiveRate-v0", **QUEUES),
    "joint": scenario("OneWayNOMA-v0", **QUEUES),
    "one buffer twice": GOODPUT.replace(mechanisms=[Duplex()]),
    "states": scenario("OneWayHarvesting-v0", buffer_sharing="cluster"),
}


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 40), st.booleans())
def test_a_layer_gives_on_arrays_what_torch_gives(inputs, outputs, rows, is_hidden):
    torch.manual_seed(rows)
    layer, values = Dense(inputs, outputs, is_hidden), 3 * torch.randn(inputs, 2, rows)
    layer(values.numpy())
    for parameter in layer.parameters():  # as training does, after the layer has acted
        parameter.data.normal_()
    wanted = torch.nn.functional.linear(values.movedim(0, -1), layer.weight, layer.bias).detach()
    wanted = (torch.nn.functional.silu(wanted) if is_hidden else wanted).movedim(-1, 0)
    np.testing.assert_allclose(layer(values.numpy()), wanted, atol=1e-4)
    np.testing.assert_allclose(layer(values).detach(), wanted, atol=1e-4)


@given(st.integers(2, 8), st.integers(1, 2), st.integers(1, 40), st.integers(0, 1))
def test_the_weakness_is_its_formula_in_torch_and_in_the_kernel(streams, users, count, turned):
    torch.manual_seed(count)
    model, rng = Probes(streams, 8, turned), np.random.default_rng(count)
    channels = (rng.normal(size=(count, users, streams, streams, 2)) @ [1, 1j]).astype("c8")
    real, imaginary = model.probes.detach().numpy()
    probes, signs = real + 1j * imaginary, np.r_[-1, np.ones(streams - 1)][:, None]
    probes = np.hstack([probes, signs * probes]) if turned else probes
    wanted = logsumexp(-3 - (np.abs(channels @ probes) ** 2).sum(axis=2), axis=(1, 2))
    by_torch = model(gram_features(torch.view_as_real(torch.tensor(channels))))
    np.testing.assert_allclose(by_torch.detach(), wanted, atol=2e-4)
    np.testing.assert_allclose(weakness_of(channels, *model.frozen(1)), wanted, atol=2e-4)


@given(st.integers(1, 6), st.integers(1, 2), st.integers(0, 99))
def test_the_spectrum_is_that_of_linear_algebra(streams, users, seed):
    channels = literal.rayleigh(np.random.default_rng(seed), 3, 2, users, streams, streams)
    channels += 2 * np.eye(streams)  # far from singular, so that single precision holds
    gram = channels.conj().swapaxes(-1, -2) @ channels
    values, apart = np.linalg.eigvalsh(gram), 1 / np.einsum("...ii->...i", np.linalg.inv(gram)).real
    wanted = np.array([values.mean(-1), gmean(values, -1), hmean(values, -1), apart.min(-1)])
    ends = np.take_along_axis(wanted, wanted[-1].argsort()[None][..., [0, -1]], -1)
    found = spectrum_of(channels.astype("c8"))
    np.testing.assert_allclose(found, ends.transpose(3, 0, 2, 1).reshape(8, 2, 3), 2e-3, 1e-4)


@pytest.mark.parametrize("config", NETWORKS.values(), ids=NETWORKS)
def test_the_handed_offer_and_the_afterstates_foretell_what_the_simulator_does(config):
    offers, rng, rows = HandedOffer(config), np.random.default_rng(0), np.arange(32)
    after = Afterstates(config, inputs_for("value", config), offers.shown)
    simulator = Simulator(config.replace(observation=offers.observation), 32, 1, offers.reads)
    batch, moved = simulator.reset(Episode(replica_keys(0, 32))), 0
    for _ in range(30):
        figures = after.figures(batch, offer := offers(batch), 1)
        actions = (rng.random(batch["action_mask"].shape) + batch["action_mask"]).argmax(axis=1)
        chances = after.chances(batch, offer)
        batch, reward, info = simulator.step(actions)
        effects, moved = after.effect_of(actions, simulator.hops["groups"]), moved + info["groups"]
        if chances is not None:
            is_it = effects == after.effects.of[actions].T
            np.testing.assert_allclose((chances[:, actions, rows] * is_it).sum(axis=0), 1)
        if config.reward == "ber":
            wanted = -info["link_error"] - config.declared.energy_price * info["energy"]
            np.testing.assert_allclose(offer.pay[actions, rows], wanted, 1e-3)
        if config.reward == "goodput" and simulator.slot > 25:  # the first groups earn nothing
            assert (after.earned[effects] >= reward).all()
        fills = figures[len(after._fixed), after.items_after(effects), rows][: config.buffers]
        np.testing.assert_allclose(fills.T, 4 * batch["buffer"] - 2, atol=1e-5)
    assert moved.mean() > 3


@pytest.mark.filterwarnings("ignore:the intervals", "ignore:.*hardly depends")
@pytest.mark.parametrize("name", ["plain", *map(long, ["joint", "levels", "queues", "several"])])
def test_the_csi_agent_is_unassisted(name, tmp_path, monkeypatch):
    config = NETWORKS[name]
    monkeypatch.setattr("agents.training.check_can_train", lambda *_: None)  # it samples rewards
    for forbidden in (
        "features.link_features.LinkFeatures.__init__",
        "features.predicted_reward.LinkMetrics.__init__",
        "envs.from_csi._calculator",
        "network.links.Links.errors",
        "network.links.Links.rates",
    ):
        monkeypatch.setattr(f"relay_env.{forbidden}", pytest.fail)
    settings = agents.TrainSettings(agent="csi", steps=256, envs=16)
    agent = agents.train(config, tmp_path, 0, settings, progress=False)
    env = gym.make("MWMaxLink-v0", config=config)
    observation, _ = env.reset(seed=0)
    assert agent.observation == "csi" and {*agent.reads} <= observation.keys()
    assert not env.step(agent(observation))[4]["invalid_action"]


class OnePair(Mechanism):
    def declare(self, config):
        return Declaration(joint=[((0, 0, 0), (1, 0, 1))])

    def joint_gain(self, network):
        return Gain(noise=2.0)


def test_a_learned_offer_adds_up_a_joint_actions_hops_and_pays_nothing_for_idling():
    config = GOODPUT.replace(idle=True, energy_weight=0.1, mechanisms=[OnePair()])
    model = LinkModel(config, inputs_for("csi", config), 4, 1)
    offer = model(Simulator(config, 1).reset(Episode(replica_keys(0, 1))))
    np.testing.assert_allclose(offer.pay[:, 0], [-0.1] * 4 + [-0.2, 0], 1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "config"),
    [
        ("csi", GOODPUT.replace(idle=True, mechanisms=[Heat()])),
        ("csi", GOODPUT.replace(snr_db=12, mechanisms=[AdaptiveRate()])),
        ("csi", GOODPUT.replace(reward="sum_rate")),
        ("csi", Config(clusters=2, relays=3, reward="sum_rate")),
        ("csi", Config(clusters=2, relays=3, receiver="mmse")),
        ("csi", Config(clusters=2, relays=3, broadcast="alamouti", snr_db=2)),
        ("value", GOODPUT.replace(idle=True, mechanisms=AT_RANDOM)),
    ],
    ids=[
        "states",
        "several groups",
        "rates",
        "MIMO rates",
        "MMSE",
        "Alamouti",
        "hops that fail at random",
    ],
)
def test_it_learns_a_system_that_it_was_not_made_for(kind, config, tmp_path):
    settings = agents.TrainSettings(agent=kind, steps=250_000)
    policies = {"agent": agents.train(config, tmp_path, 0, settings, progress=False)}
    policies |= {"scheme": published_scheme(config)[1](config), "optimum": Optimal(config)}
    learned, *ends = compare(policies, config, 200_000, seed=5).values()
    assert learned.gap_closed(*ends).mean > 0.9


def test_the_table_of_a_plain_networks_values_chooses_as_the_neural_network_does():
    agent = agents.load("MWMaxLinkDelay-v0")
    critic, simulator = Critic(agent.record, agent.config), Simulator(agent.config, 64)
    batch = simulator.reset(Episode(replica_keys(0, 64)))
    for _ in range(20):
        actions = critic.look(agent.policy, batch).worth.argmax(axis=0)
        assert (agent(batch) == actions).mean() > 0.97  # rounding may turn a near tie
        batch = simulator.step(actions)[0]


@pytest.mark.parametrize("name", ["MWMaxLinkTraffic-v0", "MWMaxLinkTraffic-v0-csi"])
def test_an_agent_serves_queues_that_have_run_full(name):
    agent = agents.load(name)
    simulator = Simulator(agent.config, 32, 1, agent.reads)
    batch = simulator.reset(Episode(replica_keys(0, 32)))
    for slot in range(600):
        actions = np.full(32, simulator.actions.idle) if slot < 200 else agent(batch)
        batch = simulator.step(actions)[0]
    assert batch["queue"].mean(axis=1).max() < 0.8
