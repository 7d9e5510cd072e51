"""The direct link, against formulas for one Rayleigh link."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import exp1

import baselines
from relay_env import (
    CompactEnv,
    Config,
    Gain,
    Mechanism,
    RelayEnv,
    RelayVectorEnv,
    channel_views,
    decode_action,
    direct_channels,
    encode_action,
    evaluate,
    phy,
    scenario,
)
from relay_env.wrappers import PerLinkObservation
from tests import literal
from tests.helpers import assert_near, random_valid

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")
BITS = Config(exchange="one-way", clusters=2, relays=2, antennas=1, direct_gain_db=-3, snr_db=8)
SNR = 10**0.5


class AlwaysDirect(baselines.Scheduler):
    def choose(self, observation, memory):
        direct = encode_action(self.config, 2, 0, 0)
        return np.where(observation["action_mask"][:, direct], direct, self.config.actions - 1)


def test_its_bits_have_the_error_rate_of_one_rayleigh_link():
    config = BITS.replace(initial_fill=0)
    result = evaluate(AlwaysDirect(config), config, 40_000)
    for metric in (result.ber, result.ber_bound):
        assert_near(metric, (1 - np.sqrt(SNR / (1 + SNR))) / 2)
    assert (result.delay.mean, result.direct_share.mean, result.ma_share.mean) == (0, 1, 0)


def test_an_estimation_error_acts_on_it():
    config = BITS.replace(initial_fill=0, csi_beta=1, csi_alpha=0)
    correlation = np.sqrt(SNR / (1 + SNR) * 10**-0.3 / (10**-0.3 + 1))
    assert_near(evaluate(AlwaysDirect(config), config, 40_000).ber, (1 - correlation) / 2)


@pytest.mark.parametrize("antennas", [1, 2, 3, 4])
def test_its_distance_and_its_error_follow_from_its_csi(antennas):
    env = RelayVectorEnv(8, BITS, antennas=antennas, observation="full")
    observation, _ = env.reset(seed=0)
    h = direct_channels(observation, env)
    np.testing.assert_allclose(observation["distance"][:, -2:], phy.min_distance(h), rtol=1e-3)
    _, reward, _, _, info = env.step(np.full(8, env.config.actions - 1))
    errors = phy.link_error(h[:, 1], env.config.energy_per_antenna)
    np.testing.assert_allclose(
        [reward, observation["link_reward"][:, -1]], [-errors] * 2, rtol=2e-2
    )
    assert (info["packets"] == antennas).all() and (info["cluster"] == 1).all()


def test_the_relays_keep_their_channels_and_it_has_its_own():
    plain, added = (RelayVectorEnv(2000, BITS, direct_gain_db=gain) for gain in (None, 0))
    first, second = plain.reset(seed=0)[0], added.reset(seed=0)[0]
    np.testing.assert_array_equal(first["csi_bc"], second["csi_bc"])
    direct = direct_channels(second, added)[:, 0, 0, 0]
    others = np.hstack([h.reshape(2000, -1) for h in channel_views(second, added)])
    assert np.abs(direct.conj() @ others / 2000).max() < 4 / 2000**0.5


def test_with_arrivals_it_is_one_queue_with_a_geometric_service():
    """The mean time in a Geo/Geo/1 queue is (1 − λ)/(μ − λ)."""
    config = BITS.replace(clusters=1, target_rate=0.5, arrival_rate=0.3, queue_size=50)
    result = evaluate(AlwaysDirect(config), config.replace(initial_fill=0), 100_000)
    assert_near(result.latency, 0.7 / (np.exp(-1 / SNR) - 0.3))


@pytest.mark.parametrize("late", ["drop", "keep"])
def test_a_deadline_holds_for_it(late):
    """With a deadline of one slot, a group is on time only if its first try succeeds."""
    fields = {"arrival_rate": 1e-2, "deadline": 1, "late": late, "reward": "goodput"}
    config = BITS.replace(clusters=1, target_rate=0.5, packets="ideal", initial_fill=0, **fields)
    result = evaluate(AlwaysDirect(config), config, 300_000)
    assert_near(result.late_rate, 1 - np.exp(-1 / SNR), 0.02)


def test_its_actions_lie_between_the_relays_and_the_idle_one():
    config = BITS.replace(idle=True, power_levels_db=(0, 3))
    assert config.actions == 16 + 4 + 1 and encode_action(config, 2, 1, 0, power_level=1) == 19
    assert decode_action(config, 19) == (2, 1, 0) and decode_action(config, 15) == (1, 1, 1)
    env = RelayEnv(config, reward="goodput")
    env.reset(seed=0)
    info = env.step(19)[4]
    assert (info["mode"], info["cluster"], info["energy"]) == (2, 1, pytest.approx(10**0.3))
    assert env.step(20)[4]["idle"]


def test_the_views_and_the_picture_show_it():
    compact = CompactEnv(scenario("OneWayDirect-v0"), render_mode="ansi")
    compact.reset(seed=0)
    assert compact.step(6)[4]["mode"] == 2 and "direct" in compact.render()
    table = PerLinkObservation(gym.make("OneWayDirect-v0"))
    rows, plain = table.reset(seed=0)[0], gym.make("OneWayDirect-v0").reset(seed=0)[0]
    column = table.feature_names.index("csi_direct_0_0_re")
    assert rows[:, column].tolist() == [0] * 6 + [plain["csi_direct"][0]]
    pictures = []
    for action in (6, 0):
        env = RelayEnv(scenario("OneWayDirect-v0"), render_mode="rgb_array")
        env.reset(seed=0), env.step(action)
        pictures.append((env.render() == (0xCC, 0x79, 0xA7)).all(axis=2).any())
    assert pictures == [True, False]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"exchange": "two-way"}, "one-way"),
        ({"pilots": "overheard"}, "OverheardPilots"),
        ({"mechanisms": "AdaptiveRate", "target_rate": 1, "packets": "ideal"}, "AdaptiveRate"),
    ],
)
def test_what_has_no_place_for_it_is_refused_by_name(fields, cause):
    with pytest.raises(ValueError, match=f"direct_gain_db.*{cause}|{cause}.*direct_gain_db"):
        env = RelayVectorEnv(2, BITS, **fields)
        env.step(random_valid(np.random.default_rng(0), env.reset(seed=0)[0]))


class Weakened(Mechanism):
    """The last mode loses 6 dB at relay 0, and far more at the other relay."""

    modes: int = 3
    keeps = "levels"

    def gain(self, network):
        path = np.ones((1, self.modes, 1, 2))
        path[0, -1, 0] = 0.25, 1e-3
        return Gain(path=path)


class Blocked(Mechanism):
    """Each cluster's last mode is open at relay 0 in half of the slots, and never at relay 1."""

    modes: int = 3
    keeps = "levels"

    def allows(self, network):
        allowed = np.ones((network.rows, self.modes, 2, 2), bool)
        allowed[:, -1, :, 0], allowed[:, -1, :, 1] = network.uniform("open", 2) < 0.5, False
        return allowed


OUTAGE = BITS.replace(target_rate=0.5, packets="ideal", reward="goodput", idle=True, initial_fill=0)


@pytest.mark.parametrize("modes", [1, 3])
def test_a_gain_scales_it_as_read_at_relay_0(modes):
    config = BITS.replace(initial_fill=0, mechanisms=Weakened(modes=modes))
    result = evaluate(AlwaysDirect(config), config, 40_000)
    assert_near(result.ber, (1 - np.sqrt(SNR / (4 + SNR))) / 2)


@pytest.mark.parametrize("modes", [1, 3])
def test_a_mask_closes_it_as_read_at_relay_0(modes):
    config = OUTAGE.replace(mechanisms=Blocked(modes=modes))
    assert_near(evaluate(AlwaysDirect(config), config, 40_000).throughput, np.exp(-1 / SNR) / 2)


@pytest.mark.parametrize("mechanism", [Weakened, Blocked])
def test_a_mode_axis_that_leaves_it_out_is_refused(mechanism):
    with pytest.raises(ValueError, match=f"{mechanism.__name__}.*length 2.*direct_gain_db"):
        RelayVectorEnv(2, OUTAGE, mechanisms=mechanism(modes=2)).reset(seed=0)


def test_under_a_cap_it_sends_with_its_sources_share_of_the_power():
    """With U ~ Exp(1), the mean of exp(−t/(S·min(1, cap/U))), and that of min(1, cap/U)."""
    config, cap = OUTAGE.replace(mechanisms="Underlay(cap_db=-3)"), 10**-0.3
    result = evaluate(AlwaysDirect(config), config, 100_000)
    capped = np.exp(-cap) / (1 + 1 / (SNR * cap))
    assert_near(result.throughput, np.exp(-1 / SNR) * (1 - np.exp(-cap) + capped))
    assert_near(result.energy, 1 - np.exp(-cap) + cap * exp1(cap))


def test_an_eavesdropper_hears_it():
    """A secrecy rate of ½ needs 1 + SNR ≥ 2·(1 + E), and E ~ Exp(1) here."""
    config = OUTAGE.replace(mechanisms="Eavesdropper(snr_db=0)")
    result = evaluate(AlwaysDirect(config), config, 100_000)
    assert_near(result.throughput, np.exp(-1 / SNR) / (1 + 2 / SNR))


@given(st.sets(st.sampled_from(["Underlay", "Eavesdropper", Weakened, Blocked])), st.integers(0, 9))
def test_each_direct_hop_is_the_literal_one_and_was_predicted(mechanisms, seed):
    fields = {"mechanisms": sorted(mechanisms, key=str), "power_levels_db": (-4, 0)}
    env = RelayVectorEnv(16, OUTAGE, observation="full", **fields)
    (seen, _), rng = env.reset(seed=seed), np.random.default_rng(seed)
    rows, cluster, level = np.arange(16), rng.integers(2, size=16), rng.integers(2, size=16)
    actions = encode_action(env, 2, cluster, 0, level)
    info = env.step(actions)[4]
    power, sent = 10 ** (0.4 * (level - 1)), seen["action_mask"][rows, actions] == 1
    channel = direct_channels(seen, env)[rows, cluster]  # it has any gain, as the scheduler sees it
    rates = np.array([*map(literal.rate, channel, power * env.config.energy_per_antenna)])
    power *= seen.get("power_share", np.ones((16, 8)))[rows, 2 * cluster]
    overheard = power * (
        4 ** seen.get("eavesdropper_rate", np.zeros((16, 8)))[rows, 2 * cluster] - 1
    )
    counts = rates - np.log2(1 + overheard) / 2 >= 0.5
    np.testing.assert_allclose(info["energy"], power * sent, rtol=1e-5)
    assert (info["packets"] == counts * sent).all()
    assert (seen["link_success"][rows, actions] == counts).all()


@pytest.mark.long
@pytest.mark.parametrize("mechanism", ["Underlay", "Eavesdropper", Weakened, Blocked])
def test_the_optimum_earns_its_prediction_with_it(mechanism):
    config = OUTAGE.replace(mechanisms=mechanism, buffer_size=2)
    optimum = baselines.Optimal(config)
    result = evaluate(optimum, config, 200_000)
    assert_near(result.reward, optimum.predicted_reward.mean, 0.003)
    assert result.direct_share.low > 0
