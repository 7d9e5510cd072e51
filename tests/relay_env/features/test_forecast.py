"""`expected_reward` is the mean of what the link then earns."""

import numpy as np
import pytest
from scipy.special import j0

from relay_env import RelayEnv, RelayVectorEnv, channel_views, phy
from tests import literal
from tests.helpers import expects, long, random_valid


def test_an_outdated_links_expected_error_equals_a_mean_over_channels():
    env = RelayEnv(
        clusters=1, relays=1, doppler=0.05, feedback_delay=2, observation="full", snr_db=7
    )
    observation, _ = env.reset(seed=1)
    rng, rho = np.random.default_rng(0), j0(2 * np.pi * 0.05) ** 2
    for mode, seen in enumerate(channel_views(observation, env.config)):
        h = rho * seen[0, 0] + np.sqrt(1 - rho**2) * literal.rayleigh(rng, 100_000, *seen.shape[2:])
        errors = (
            phy.link_error(h, env.config.energy_per_antenna, xor=mode == 0)
            .reshape(len(h), -1)
            .mean(1)
        )
        assert (
            abs(observation["expected_reward"][mode] + errors.mean())
            < 4 * errors.std() / len(h) ** 0.5
        )


@expects("hardly depends on the link")
@pytest.mark.parametrize(
    ("fields", "slack"),
    [
        ({"csi_beta": 0.5}, 0),
        ({"csi_beta": 0.5, "doppler": 0.02}, 0),
        ({"feedback_delay": 1, "coherence_slots": 3}, 0),
        ({"feedback_delay": 2, "doppler": 0.05, "reward": "sum_rate"}, 0.02),
        ({"csi_beta": 0.5, "power_levels_db": (0, 3)}, 0),
        long({"csi_beta": 1, "feedback_delay": 1, "doppler": 0.1, "receiver": "zf"}, 0.03),
        ({"reward": "goodput", "ma_gain_db": -8, "packet_symbols": 8}, 0.1),
        ({"reward": "sum_rate", "retransmit": True, "ma_gain_db": -8, "bc_gain_db": -8}, 0.1),
    ],
    ids=str,
)
def test_the_forecast_of_the_links_that_it_favours_comes_true(fields, slack):
    """The slack is for the measured curves that stand in where there is no closed form."""
    env = RelayVectorEnv(200, clusters=1, relays=3, snr_db=9, observation="full", **fields)
    (observation, _), misses, earned = env.reset(seed=0), 0, 0
    for _ in range(60):
        expected = np.where(observation["action_mask"], observation["expected_reward"], -np.inf)
        observation, reward, *_ = env.step(expected.argmax(axis=1))
        misses, earned = misses + reward - expected.max(axis=1), earned + reward.mean()
    assert abs(misses.mean()) < 4 * misses.std() / 200**0.5 + slack * abs(earned)


def test_full_holds_both_released_observations_and_mas_quality_under_goodput():
    envs = [RelayEnv(reward="goodput", observation=kind) for kind in ("full", "csi", "features")]
    full, csi, features = (env.reset(seed=0)[0] for env in envs)
    for key, value in (csi | features).items():
        np.testing.assert_array_equal(full[key], value)
    action = random_valid(np.random.default_rng(0), {"action_mask": full["action_mask"][:50]})
    after, *_, info = envs[0].step(action)
    assert full["link_success"][action] == pytest.approx((1 - info["link_error"]) ** 100, rel=1e-3)
    assert after["intact"].max() == pytest.approx(full["link_success"][action], rel=1e-3)
