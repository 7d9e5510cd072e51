"""Correlated antennas, and a line of sight of rank one."""

import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import ks_2samp

import baselines
from relay_env import Config, evaluate, scenario
from tests import literal
from tests.helpers import assert_near, long, seen_channels

SMALL = {"clusters": 2, "relays": 4}


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"reciprocal": True},
        {"doppler": 0.05},
        {"doppler": 0.05, "fading": "jakes", "feedback_delay": 1},
        {"csi_beta": 1.0, "csi_alpha": 0},
        {"rician_k": 1.0},
        long({"antennas": 3, "exchange": "one-way"}),
    ],
    ids=str,
)
def test_the_entries_have_the_covariance_of_the_kronecker_model(fields):
    config = Config(antenna_correlation=0.7, **SMALL, **fields)
    for mode, part in enumerate(seen_channels(512, 4, **config.changes())):
        entries, wanted = (
            part[-1].reshape(512 * config.links, -1),
            literal.antenna_covariance(config, mode),
        )
        white, k = np.eye(len(wanted)), config.rician_k
        wanted = (wanted + k * white) / (1 + k) + config.csi_error_variance * white
        error = wanted.max() / len(entries) ** 0.5
        np.testing.assert_allclose(
            entries.T @ entries.conj() / len(entries), wanted, atol=4 * error
        )


def test_correlated_antennas_keep_the_correlation_in_time():
    ma = seen_channels(512, 3, antenna_correlation=0.9, doppler=0.1, **SMALL)[0][..., -1, -1]
    assert (ma[1] * ma[2].conj()).mean() == pytest.approx(j0(0.2 * np.pi), abs=4 / 64)


@pytest.mark.parametrize("fields", [{}, {"reciprocal": True, "antenna_correlation": 0.5}], ids=str)
def test_a_rank_one_line_of_sight_is_a_plane_wave_that_lasts(fields):
    ma, bc = seen_channels(128, 2, rician_k=1e6, line_of_sight="rank-one", **SMALL, **fields)
    np.testing.assert_allclose(ma[0], ma[1], atol=0.01)
    rng, figures = np.random.default_rng(0), (np.s_[:, 0, 0], np.s_[:, 1, 0], np.s_[:, 1, 1])
    for found in (ma[0][..., :2], ma[0][..., 2:], bc[0][..., 0, :, :]):
        found = found.reshape(-1, *found.shape[-2:])
        np.testing.assert_allclose(np.abs(found), 1, atol=0.01)
        assert np.linalg.svd(found, compute_uv=False)[:, 1].max() < 0.02
        np.testing.assert_allclose(
            found[:, -1] / found[:, -2], found[:, 1] / found[:, 0], atol=0.02
        )
        wanted = np.array([literal.plane_wave(rng, *found.shape[1:]) for _ in found])
        for at in figures:  # the first entry's phase, and two others' beside it
            phases = (
                np.angle(h[at] / (1 if at is figures[0] else h[:, 0, 0])) for h in (found, wanted)
            )
            assert ks_2samp(*map(np.abs, phases)).pvalue > 1e-3
    assert abs((ma[0][..., 0, 0] * ma[0][..., 0, 2].conj()).mean()) < 4 / 32  # the two users


@pytest.mark.long
def test_mw_max_link_has_the_ber_of_an_independent_simulation():
    config = Config(antenna_correlation=0.7)
    assert_near(evaluate(baselines.MWMaxLink(config), config, 50_000).ber, 11.3e-3, 0.02)


@pytest.mark.long
def test_the_optimum_earns_what_it_predicts_on_correlated_antennas():
    config = Config(antenna_correlation=0.7, **SMALL)
    optimum = baselines.Optimal(config)
    assert_near(evaluate(optimum, config, 200_000).reward, optimum.predicted_reward.mean, 0.005)


def test_what_assumes_independent_entries_refuses():
    config = Config(antenna_correlation=0.5, **SMALL)
    with pytest.raises(ValueError, match="antenna_correlation"):
        evaluate(lambda observation: 0, config, 100, rare_events=True)
    with pytest.raises(baselines.NoOptimumError, match="antenna_correlation"):
        baselines.Optimal(config.replace(csi_beta=0.5))


@pytest.mark.parametrize(
    "fields",
    [
        {"antenna_correlation": 1},
        {"antenna_correlation": -0.1},
        {"antenna_correlation": 0.5, "trace": "measured.npz"},
        {"line_of_sight": "rank-two"},
    ],
    ids=str,
)
def test_bad_input_names_its_field(fields):
    with pytest.raises(ValueError, match=next(iter(fields))):
        scenario("MWMaxLink-v0", **fields)
