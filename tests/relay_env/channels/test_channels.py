import numpy as np
import pytest
from scipy.special import j0

from relay_env import RelayEnv
from tests import literal
from tests.helpers import seen_channels


def assert_mean(samples, expected):
    """`samples` are independent."""
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(samples.size)


def test_gains_and_estimation_error_set_the_power():
    ma, bc = seen_channels(
        500,
        2,
        ma_gain_db=3,
        cluster_gain_db=[0, 0, 0, 0, -10],
        csi_beta=2,
        csi_alpha=0.5,
        snr_db=10,
    )
    error = 2 / np.sqrt(10)
    assert_mean(np.abs(ma[:, :, 0]) ** 2, 10**0.3 + error)
    assert_mean(np.abs(ma[:, :, 4]) ** 2, 10**-0.7 + error)
    assert_mean(np.abs(bc[:, :, 0]) ** 2, 1 + error)


def test_reciprocal_channels_and_their_estimates_are_transposed_and_held():
    ma, bc = seen_channels(2, 4, reciprocal=True, coherence_slots=2, csi_beta=0.5)
    for user in (0, 1):
        np.testing.assert_array_equal(
            bc[..., user, :, :], ma[..., :2, 2 * user : 2 * user + 2].swapaxes(-1, -2)
        )
    assert (ma[0] == ma[1]).all() and (ma[2] == ma[3]).all() and (ma[1] != ma[2]).all()


@pytest.mark.parametrize("doppler", [None, 0.05, 0.5])
def test_the_autocorrelation_is_jakes_at_one_slot_and_geometric_after(doppler):
    ma, _ = seen_channels(100, 12, doppler=doppler)
    rho = 0 if doppler is None else j0(2 * np.pi * doppler)
    for lag in (0, 1, 2, 6):
        assert_mean((ma[11] * ma[11 - lag].conj()).real, rho**lag)


def test_rician_moments_match_theory():
    ma, _ = seen_channels(200, 2, rician_k=3)
    assert_mean(np.abs(ma[0]) ** 2, 1)
    assert_mean(np.abs(ma[0]) ** 4, (3**2 + 4 * 3 + 2) / (3 + 1) ** 2)
    assert_mean((ma[0] * ma[1].conj()).real, 3 / 4)


def test_the_scheduler_sees_what_the_receivers_had_some_slots_ago():
    env = RelayEnv(doppler=0.05, feedback_delay=3, csi_beta=0.5)
    env.reset(seed=0)
    current, seen = [], []
    for _ in range(10):
        current.append(env.simulator.channels.estimate.copy())
        seen.append(env.simulator.channels.seen.copy())
        env.step(0)
    np.testing.assert_array_equal(seen[3:], current[:-3])


class OwnModel:
    def __init__(self, config, rng):
        self.rng = rng

    def step(self):
        return literal.rayleigh(self.rng, 5, 10, 4, 4), np.arange(400).reshape(5, 10, 2, 2, 2) * 1j


def test_a_users_model_is_seeded_row_by_row():
    ma, bc = seen_channels(2, 3, channel_model=OwnModel)
    np.testing.assert_array_equal(bc[2, 1].ravel(), np.arange(400) * 1j)
    np.testing.assert_array_equal(
        ma[:, 1], seen_channels(1, 3, seed=1, channel_model=OwnModel)[0][:, 0]
    )
    assert (ma[:, 0] != ma[:, 1]).all()


def test_a_users_model_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shapes \(\(5, 3, 4, 4\).*found \(\(5, 10, 4, 4\)"):
        RelayEnv(relays=3, channel_model=OwnModel).reset()
