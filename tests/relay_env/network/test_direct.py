"""The direct link, against formulas for one Rayleigh link."""

import gymnasium as gym
import numpy as np
import pytest

import baselines
from relay_env import (
    CompactEnv,
    Config,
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
        ({"mechanisms": "Underlay"}, "Underlay"),
        ({"mechanisms": "Eavesdropper", "target_rate": 1}, "Eavesdropper"),
        ({"mechanisms": "AdaptiveRate", "target_rate": 1, "packets": "ideal"}, "AdaptiveRate"),
    ],
)
def test_what_has_no_place_for_it_is_refused_by_name(fields, cause):
    with pytest.raises(ValueError, match=f"direct_gain_db.*{cause}|{cause}.*direct_gain_db"):
        env = RelayVectorEnv(2, BITS, **fields)
        env.step(random_valid(np.random.default_rng(0), env.reset(seed=0)[0]))
