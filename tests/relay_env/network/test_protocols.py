"""One-way relaying, power levels and the Alamouti broadcast."""

import gymnasium as gym
import numpy as np
import pytest

from baselines import MaxLink, MaxMax, MaxMin, MWMaxLink, Optimal, RandomValid, analysis
from relay_env import Config, RelayEnv, channel_views, compare, evaluate, scenario
from relay_env.kernels.random import DATA, NOISE
from tests import literal
from tests.helpers import expects, random_valid, standard_error, unpacked
from tests.relay_env.test_simulator import literal_hop


def sent_bits(env, streams):
    """What the users sent in slot 0, [symbol, stream, bit]."""
    width, count = literal.BITS[env.config.modulation], env.config.packet_symbols
    words = literal.words(env.simulator.episode.keys[0], (DATA, 0, 0), 0, 128)[:count]
    return (words[:, None] >> np.arange(streams * width) & 1).reshape(count, streams, width)


@pytest.mark.parametrize(("antennas", "modulation"), [(1, "bpsk"), (2, "qpsk")])
def test_one_way_bits_equal_the_literal_physics(antennas, modulation):
    fields = {"antennas": antennas, "modulation": modulation, "csi_beta": 0.1, "initial_fill": 0}
    env = RelayEnv(clusters=1, relays=1, exchange="one-way", snr_db=0, **fields)
    env.reset(seed=1)
    bits = words = sent_bits(env, antennas)
    for mode, user in ((0, None), (1, 1)):
        views = env.simulator.channels.true, env.simulator.channels.estimate
        true, estimate = (unpacked(env.config, v)[mode].reshape(antennas, antennas) for v in views)
        info, energy = env.step(mode)[4], env.config.energy_per_antenna
        words = literal_hop(env, true, estimate, words, user)
        expected = (
            literal.link_error(true, estimate, energy, modulation),
            literal.rate(true, energy),
        )
        assert (info["link_error"], info["rate"]) == pytest.approx(expected, rel=1e-3)
    assert (info["packets"], info["bit_errors"]) == (antennas, (words != bits).sum())
    assert info["bit_errors"] > 0


@pytest.mark.parametrize("fields", [{}, {"exchange": "two-way", "antennas": 2, "target_rate": 2.5}])
def test_an_outage_moves_nothing_and_the_observation_foretells_it(fields):
    env = gym.make("OneWayMaxLink-v0", observation="full", **fields).unwrapped
    config, (observation, _), rng, outages = (
        env.config,
        env.reset(seed=0),
        np.random.default_rng(0),
        0,
    )
    for _ in range(100):
        mode, link = divmod(action := int(random_valid(rng, observation)), config.links)
        h = channel_views(observation, config)[mode][0, link]
        rates = [literal.rate(x, config.energy_per_antenna) for x in h.reshape(-1, *h.shape[-2:])]
        before = observation
        observation, reward, _, _, info = env.step(action)
        assert info["outage"] == (min(rates) < config.target_rate)
        assert reward == before["link_reward"][action] == -info["outage"]
        assert (observation["buffer"] == before["buffer"]).all() == info["outage"]
        outages += info["outage"]
    assert 0 < outages < 100


@pytest.mark.parametrize(
    ("relays", "size", "snr_db", "outage", "delay"),
    [
        (2, 2, 10, 3.2526e-2, 4.13),
        (3, 3, 10, 3.5136e-3, 9.03),
        (3, 5, 10, 1.8245e-3, 15.03),
        (3, 3, 20, 2.4151e-6, 9.00),
    ],
)
def test_max_link_has_the_published_chains_outage_and_delay(relays, size, snr_db, outage, delay):
    config = scenario("OneWayMaxLink-v0", relays=relays, buffer_size=size, snr_db=snr_db)
    assert analysis.max_link_chain(config) == (
        pytest.approx(outage, 1e-4),
        pytest.approx(delay, abs=0.006),
    )
    result = evaluate(MaxLink(config), config, 150_000, rare_events=snr_db > 10)
    assert abs(result.outage.mean - outage) < 3.5 * standard_error(result.outage) < outage / 4
    assert abs(result.delay.mean - delay) < 3.5 * standard_error(result.delay) + 0.005


@expects("the intervals of")
def test_max_min_and_max_max_have_their_closed_forms():
    config, p = scenario("OneWayMaxLink-v0", snr_db=7), 1 - np.exp(-3 / 10**0.7)
    assert analysis.max_min_outage(config) == pytest.approx((1 - (1 - p) ** 2) ** 3)
    assert analysis.max_max_outage(config) == pytest.approx(1 - (1 - p**3) ** 2)
    deep = config.replace(buffer_size=1000)
    outage = evaluate(MaxMax(deep), deep, 100_000, warmup=0).outage
    assert abs(outage.mean - p**3) < 3.5 * (p**3 * (1 - p**3) / 100_000) ** 0.5

    env = gym.make_vec("OneWayMaxLink-v0", 4000, snr_db=7, coherence_slots=2, initial_fill=0)
    rule, (observation, _), state, failed = MaxMin(env.config), env.reset(seed=0), None, False
    for _ in range(2):
        actions, state = rule.predict(observation, state)
        observation, *_, info = env.step(actions)
        failed |= info["outage"]
    assert abs(failed.mean() - (1 - (1 - p) ** 2) ** 3) < 3.5 * failed.std() / 4000**0.5


@pytest.mark.parametrize("reward", ["ber", "pep", "sum_rate"])
def test_a_power_level_is_that_much_more_snr_and_is_charged(reward):
    fields = {"relays": 2, "reward": reward, "observation": "features"}
    env = RelayEnv(power_levels_db=(0, -4), energy_weight=0.5, **fields)
    plain = RelayEnv(snr_db=1, **fields)
    (seen, _), (other, _), rng = env.reset(seed=0), plain.reset(seed=0), np.random.default_rng(0)
    for _ in range(40):
        action, charge = random_valid(rng, other), 0.5 * 10**-0.4
        np.testing.assert_allclose(
            seen["link_reward"][20:] + charge, other["link_reward"], 1e-4, 1e-6
        )
        (seen, earned, *_, info), (other, full, *_, same) = (
            env.step(20 + action),
            plain.step(action),
        )
        assert (earned + charge, info["energy"]) == pytest.approx((full, 10**-0.4), rel=1e-4)
        assert info["bit_errors"] == same["bit_errors"]


def test_the_csi_error_follows_snr_db_and_idling_pays_the_dearest_level():
    env = RelayEnv(power_levels_db=(0, 10), energy_weight=1, csi_beta=1, initial_fill=0)
    seen, _ = env.reset(seed=0)
    np.testing.assert_array_equal(seen["csi_ma"], RelayEnv(csi_beta=1).reset(seed=0)[0]["csi_ma"])
    assert env.step(50)[1] == pytest.approx(-11)


@pytest.mark.long
def test_allocating_power_lowers_the_ber_at_no_more_energy():
    config, fixed = scenario("MWMaxLinkPower-v0"), Config()
    results = compare(
        {"best": Optimal(config), "paper": MWMaxLink(config)}, config, 30_000, replicas=32
    )
    assert results["best"].energy.high <= 1 == results["paper"].energy.mean
    assert results["best"].ber.high < evaluate(Optimal(fixed), fixed, 30_000, replicas=32).ber.low


@expects("hardly depends on the link")
@pytest.mark.parametrize("snr_db", [0, 8])
@pytest.mark.long
def test_alamouti_has_the_textbooks_two_branch_error(snr_db):
    fields = {"antennas": 1, "buffer_size": 1, "ma_gain_db": 60, "snr_db": snr_db}
    config, gamma = (
        Config(clusters=1, relays=2, broadcast="alamouti", **fields),
        10 ** (snr_db / 10) / 2,
    )
    result, q = (
        evaluate(RandomValid(config), config, 200_000),
        (1 - np.sqrt(gamma / (1 + gamma))) / 2,
    )
    for figure in (result.ber, result.ber_bound):
        assert abs(figure.mean - q**2 * (3 - 2 * q)) < 4 * standard_error(figure)


@pytest.mark.parametrize(("antennas", "modulation", "symbols"), [(1, "qpsk", 41), (2, "bpsk", 100)])
def test_alamouti_equals_the_literal_code_with_the_best_other_relay(antennas, modulation, symbols):
    fields = {"antennas": antennas, "modulation": modulation, "packet_symbols": symbols}
    env = RelayEnv(
        clusters=1,
        relays=4,
        broadcast="alamouti",
        ma_gain_db=60,
        snr_db=-3,
        initial_fill=0,
        **fields,
    )
    config, _ = env.config, env.reset(seed=2)
    seen, half, energy = env.step(0)[0], -(-symbols // 2), config.energy_per_antenna
    h = channel_views(seen, config).bc[0].astype(complex)
    alone = [min(literal.min_distance(x, modulation) for x in link) for link in h]
    relay, partner = np.argsort(alone)[::-1][[2, 0]]
    sent = sent_bits(env, 2 * antennas)
    stored = np.pad(sent[:, :antennas] ^ sent[:, antennas:], ((0, symbols % 2), (0, 0), (0, 0)))
    x1, x2 = np.split(literal.symbols(stored, modulation), 2)
    wrong, distances = 0, []
    for user in range(2):
        pair = h[relay, user], h[partner, user]
        noise = literal.normals(
            env.simulator.episode.keys[0], (NOISE, 1, 0), user, 4 * antennas * half
        )
        first, second = np.hsplit((noise.reshape(-1, 2, half).swapaxes(1, 2) @ [1, 1j]).T, 2)
        received = np.hstack(literal.alamouti(*pair, x1, x2, energy)) + np.hstack(
            [first, second.conj()]
        )
        bits, images = literal.alamouti_pairs(*pair, energy, modulation)
        decided = bits[(np.abs(received[:, None] - images) ** 2).sum(2).argmin(1)]
        wrong += (np.concatenate(np.split(decided, 2, axis=1)) != stored)[:symbols].sum()
        gaps = (np.abs(images[:, None] - images) ** 2).sum(2) / energy
        distances.append(gaps[~np.eye(len(gaps), dtype=bool)].min())
    assert seen["distance"][4 + relay] == pytest.approx(min(distances), rel=1e-4)
    assert env.step(4 + relay)[4]["bit_errors"] == wrong > 0


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"broadcast": "alamouti", "relays": 1}, "broadcast='alamouti' needs relays=2"),
        ({"broadcast": "alamouti", "buffer_sharing": "relay"}, "buffer_sharing='cluster'"),
        ({"reward": "outage"}, "needs a target_rate"),
        ({"power_levels_db": ()}, "power_levels_db"),
        ({"power_levels_db": (1, 1)}, "power_levels_db.*twice"),
    ],
)
def test_a_combination_without_meaning_is_refused_by_name(fields, message):
    with pytest.raises(ValueError, match=message):
        Config(**fields)
