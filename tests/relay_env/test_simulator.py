from collections import deque

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from baselines import Greedy, MWMaxLink, RandomValid
from relay_env import Config, RelayEnv, Reward, channel_views, evaluate
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.kernels.random import DATA, NOISE
from relay_env.simulator import Simulator
from tests import literal
from tests.helpers import expects, random_valid, standard_error, unpacked

NETWORKS = [
    {},
    {"csi_beta": 0.5},
    {"antennas": 1, "packet_symbols": 150, "relays": 17},
    {"antennas": 3, "packet_symbols": 7, "csi_beta": 0.2},
    {"antennas": 4, "buffer_size": 8, "packet_symbols": 16},
    {"modulation": "qpsk", "buffer_sharing": "relay", "doppler": 0.1, "feedback_delay": 2},
    {"modulation": "16qam", "antennas": 1, "snr_db": 12},
]


def literal_hop(env, channel, estimate, bits, user=None):
    """The decisions on `bits` [symbol, stream, bit], with the noise that this slot must meet."""
    config, episode, decided = env.config, env.simulator.episode, []
    for block, first in enumerate(range(0, len(bits), 128)):
        sent, block = bits[first : first + 128], block if user is None else 2 * block + user
        counter, count = (NOISE, env.simulator.slot - 1, 0), 2 * len(channel) * len(sent)
        noise = literal.normals(episode.keys[0], counter, block, count).reshape(-1, 2, len(sent))
        received = (
            config.energy_per_antenna**0.5 * literal.symbols(sent, config.modulation) @ channel.T
        )
        received += (noise[:, 0] + 1j * noise[:, 1]).T
        decided.append(
            literal.detect(received, estimate, config.energy_per_antenna, config.modulation)
        )
    return np.concatenate(decided)


@pytest.mark.parametrize("fields", NETWORKS, ids=str)
def test_every_slot_equals_the_literal_physics(fields):
    env = RelayEnv(**{"clusters": 2, "relays": 2, "snr_db": 2, "initial_fill": 0} | fields)
    config, rng, errors = env.config, np.random.default_rng(0), 0
    m, energy, width = config.antennas, config.energy_per_antenna, literal.BITS[config.modulation]
    observation, _ = env.reset(seed=3)
    queues = [deque() for _ in range(config.buffers)]
    for slot in range(16):
        action = int(random_valid(rng, observation))
        mode, link = divmod(action, config.links)
        queue = queues[link * config.buffers // config.links]
        views = env.simulator.channels.true, env.simulator.channels.estimate
        true, estimate = (unpacked(config, view)[mode][link] for view in views)
        observation, reward, _, _, info = env.step(action)
        if mode == 0:
            key, blocks = env.simulator.episode.keys[0], range(-(-config.packet_symbols // 128))
            words = np.concatenate([literal.words(key, (DATA, slot, 0), b, 128) for b in blocks])
            bits = (words[: config.packet_symbols, None] >> np.arange(2 * m * width) & 1).reshape(
                -1, 2 * m, width
            )
            decided = literal_hop(env, true, estimate, bits)
            queue.append((slot, bits[:, :m], bits[:, m:], decided[:, :m] ^ decided[:, m:]))
            true, estimate = true[None], estimate[None]
        else:
            born, *sent, stored = queue.popleft()
            wrong = np.array(
                [
                    literal_hop(env, true[u], estimate[u], stored, u) ^ sent[u] != sent[1 - u]
                    for u in (0, 1)
                ]
            )
            assert (info["bit_errors"], info["packet_errors"]) == (
                wrong.sum(),
                wrong.any(axis=(1, 3)).sum(),
            )
            assert (info["delay"], info["packets"]) == (slot - born, 2 * m)
            errors += wrong.sum()
        pairs = zip(true, estimate, strict=True)
        error = np.mean(
            [literal.link_error(h, e, energy, config.modulation, mode == 0) for h, e in pairs]
        )
        distance = min(literal.min_distance(h, config.modulation) for h in true)
        assert -reward == info["link_error"] == pytest.approx(error, rel=1e-3)
        assert info["pep"] == pytest.approx(literal.pep(distance, energy), rel=1e-3, abs=1e-15)
        assert info["rate"] == pytest.approx(sum(literal.rate(h, energy) for h in true), rel=1e-5)
    assert errors > 0


@pytest.mark.parametrize("fields", NETWORKS, ids=str)
def test_the_observation_describes_the_channels_in_it(fields):
    config = Config(**{"clusters": 2, "relays": 9 if not fields else 2} | fields)
    observation, _ = RelayEnv(config).reset(seed=1)
    ma, bc = channel_views(observation, config)
    links = [*ma.reshape(config.links, 1, *ma.shape[2:]), *bc.reshape(config.links, *bc.shape[2:])]
    links, energy = [link.astype(complex) for link in links], config.energy_per_antenna
    distances = np.array(
        [min(literal.min_distance(h, config.modulation) for h in link) for link in links]
    )
    np.testing.assert_allclose(observation["distance"], distances, rtol=1e-4, atol=1e-5)
    expected = {
        "ber": [
            -np.mean([literal.link_error(h, h, energy, config.modulation, len(k) == 1) for h in k])
            for k in links
        ],
        "pep": -literal.pep(distances, energy),
        "sum_rate": [sum(literal.rate(h, energy) for h in link) for link in links],
    }
    for reward, values in expected.items():
        features, _ = RelayEnv(config, reward=reward, observation="features").reset(seed=1)
        np.testing.assert_allclose(features["link_reward"], values, rtol=1e-3, atol=1e-15)


@expects("dropping groups", "hardly depends on the link")
@given(
    st.fixed_dictionaries(
        {
            "clusters": st.integers(1, 3),
            "relays": st.integers(1, 3),
            "antennas": st.integers(1, 2),
            "buffer_size": st.integers(2, 7),
            "buffer_sharing": st.sampled_from(["cluster", "relay"]),
            "initial_fill": st.sampled_from([0, 0.5, 1]),
            "deadline": st.none() | st.integers(1, 9),
        }
    ),
    st.lists(st.integers(0, 1000), min_size=20, max_size=80),
)
def test_no_group_is_lost_doubled_or_overtaken_and_without_noise_every_bit_arrives(fields, choices):
    env = RelayEnv(**fields, snr_db=80, packet_symbols=20)
    config, (observation, _) = env.config, env.reset(seed=0)
    depth, start = (
        fields["buffer_size"] // fields["antennas"],
        int(fields["initial_fill"] * fields["buffer_size"] / fields["antennas"]),
    )
    queues = [deque([-1] * start) for _ in range(config.buffers)]
    for slot, choice in enumerate(choices):
        ages = [[slot - born for born in queue] + [0] * (depth - len(queue)) for queue in queues]
        np.testing.assert_array_equal(observation["age"], np.ravel(ages))
        np.testing.assert_allclose(observation["buffer"], [len(queue) / depth for queue in queues])
        action = choice % (2 * config.links)
        mode, link = divmod(action, config.links)
        queue = queues[link * config.buffers // config.links]
        valid = bool(queue) if mode else len(queue) < depth
        assert observation["action_mask"][action] == env.action_masks()[action] == valid
        observation, _, _, _, info = env.step(action)
        born = queue.popleft() if valid and mode else -1
        if valid and not mode:
            queue.append(slot)
        late = [
            q.popleft() for q in queues for b in list(q) if slot + 1 - b > (config.deadline or 1e9)
        ]
        assert info["invalid_action"] == (not valid)
        assert (info["packets"], info["delay"]) == (
            (2 * config.antennas, slot - born) if born >= 0 else (0, 0)
        )
        assert info["bit_errors"] == 0
        assert (info["stored"], info["dropped"]) == (
            sum(map(len, queues)),
            sum(b >= 0 for b in late),
        )


@pytest.mark.parametrize("snr_db", [0, 10])
def test_the_bc_hop_has_the_closed_form_error_rate_of_rayleigh_fading(snr_db):
    config = Config(clusters=1, relays=1, antennas=1, buffer_size=1, ma_gain_db=60, snr_db=snr_db)
    result, snr = evaluate(RandomValid(config), config, 200_000), 10 ** (snr_db / 10)
    for figure in (result.ber, result.ber_bound):
        assert abs(figure.mean - (1 - np.sqrt(snr / (1 + snr))) / 2) < 4 * standard_error(figure)


@pytest.mark.parametrize(
    ("fields", "low", "high"),
    [
        ({"modulation": "qpsk", "snr_db": 10}, 1, 1.15),
        ({"modulation": "16qam", "snr_db": 20}, 0.95, 1.3),
        ({"modulation": "16qam", "snr_db": 20, "csi_beta": 0.5}, 0.9, 1.8),
        ({"receiver": "zf"}, 0.95, 1.1),
        ({"receiver": "mmse"}, 0.95, 1.1),
        ({"receiver": "mmse", "modulation": "16qam", "snr_db": 18, "csi_beta": 0.5}, 0.9, 1.15),
        ({"receiver": "mmse-sic"}, 0.85, 1.25),
        ({"receiver": "mmse-sic", "modulation": "qpsk", "snr_db": 10}, 0.85, 1.25),
    ],
    ids=str,
)
@pytest.mark.long
def test_the_link_error_describes_the_receiver_in_use(fields, low, high):
    """The ranges are the accuracy that docs/model.md states for each approximation."""
    config = Config(clusters=1, relays=4, **fields)
    result = evaluate(Greedy(config), config, 12_000, replicas=16)
    slack = 3 * standard_error(result.ber) / result.ber.mean
    assert low - slack < result.ber_bound.mean / result.ber.mean < high + slack


@pytest.mark.parametrize("reward", ["ber", "pep", "sum_rate", "goodput"])
def test_the_reward_is_the_link_term_minus_the_delay_and_fairness_terms(reward):
    env = RelayEnv(reward=reward, delay_weight=0.01, fairness_weight=0.2, fairness_window=10)
    (observation, _), rng, service = env.reset(seed=0), np.random.default_rng(0), np.ones(5)
    for _ in range(60):
        observation, earned, _, _, info = env.step(random_valid(rng, observation))
        service = 0.9 * service + (info["packets"] > 0) * (np.arange(5) == info["cluster"])
        good = info["packets"] - info["packet_errors"]
        link = {
            "ber": -info["link_error"],
            "pep": -info["pep"],
            "sum_rate": info["rate"],
            "goodput": good,
        }
        jain = service.sum() ** 2 / (5 * service @ service)
        assert earned == pytest.approx(link[reward] - 0.01 * info["stored"] - 0.2 * (1 - jain))
        np.testing.assert_allclose(observation["service"], service / service.sum(), rtol=1e-6)


@expects("hardly depends on the link")
@given(
    st.sampled_from(["ber", "pep", "sum_rate", "goodput"]),
    st.sampled_from([0, 1e-4, 50]),
    st.sampled_from([0, 9]),
)
def test_idling_earns_less_than_any_valid_action(reward, delay_weight, fairness_weight):
    env = RelayEnv(
        clusters=2,
        relays=1,
        snr_db=-30,
        initial_fill=0,
        reward=reward,
        delay_weight=delay_weight,
        fairness_weight=fairness_weight,
    )
    earned = []
    for action in range(4):
        env.reset(seed=0)
        env.step(0)
        earned.append(env.step(action)[1])
    assert earned[3] < min(earned[:3])


def test_the_goodput_preview_predicts_the_packets_that_arrive():
    env = RelayEnv(reward="goodput", observation="features")
    policy, (observation, _), misses = MWMaxLink(env.config), env.reset(seed=0), []
    for _ in range(4000):
        action, _ = policy.predict(observation)
        preview = observation["link_reward"][action]
        observation, reward, *_ = env.step(action)
        misses.append(reward - preview)
    assert abs(np.mean(misses)) < 4 * np.std(misses) / np.sqrt(len(misses)) + 0.03  # bound's slack


def doubled_rate(outcome):
    return 2 * outcome["rate"]


def costly_rate(outcome):
    return -100 - outcome["rate"]


COSTLY = Reward(costly_rate, idle=-1000)


def test_a_users_reward_replaces_the_link_term():
    env = RelayEnv(reward=doubled_rate, delay_weight=1, initial_fill=0)
    env.reset(seed=0)
    _, reward, _, _, info = env.step(0)
    assert reward == 2 * info["rate"] - 1
    env = RelayEnv(reward=f"{__name__}:COSTLY", initial_fill=0)
    env.reset(seed=0)
    assert env.step(99)[1] == -1000


def test_a_users_reward_may_not_make_idling_pay():
    env = RelayEnv(reward=costly_rate)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="above the -1"):
        env.step(0)


def test_no_slot_follows_the_last_one():
    simulator = Simulator(Config(), 1)
    simulator.reset(Episode(replica_keys(0, 1)))
    simulator.step([0], is_last=True)
    with pytest.raises(RuntimeError, match="cut short"):
        simulator.step([0])
