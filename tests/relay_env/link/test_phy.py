import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.mimo import lmmse_equalizer, zf_equalizer

from relay_env import phy
from tests import literal

SMALL = (
    [("bpsk", n) for n in (1, 2, 3, 4, 6, 8)]
    + [("qpsk", n) for n in (1, 2, 4)]
    + [("16qam", 1), ("16qam", 2)]
)
SEARCHED = [("qpsk", 6), ("16qam", 3), ("16qam", 4)]


def transmission(rng, links, symbols, streams, modulation, energy):
    channel = literal.rayleigh(rng, links, streams, streams)
    bits = rng.integers(2, size=(links, symbols, streams, literal.BITS[modulation]))
    signal = energy**0.5 * literal.symbols(bits, modulation) @ channel.swapaxes(1, 2)
    return channel, bits, signal + literal.rayleigh(rng, *signal.shape)


def nearest_bits(values, modulation):
    bits, points = literal.candidates(1, modulation)
    return bits[np.abs(values[..., None] - points[:, 0]).argmin(-1), 0]


@pytest.mark.parametrize("modulation", literal.BITS)
def test_constellations_have_unit_power_and_gray_neighbours(modulation):
    bits = literal.candidates(1, modulation)[0][:, 0]
    points = phy.modulate(bits, modulation)
    np.testing.assert_allclose(points, literal.symbols(bits, modulation))
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    gaps = np.abs(points[:, None] - points)
    assert ((bits[:, None] != bits).sum(2)[np.isclose(gaps, gaps[gaps > 0].min())] == 1).all()


@pytest.mark.parametrize(("modulation", "streams"), SMALL + SEARCHED)
def test_distances_equal_brute_force(modulation, streams):
    channels = literal.rayleigh(np.random.default_rng(1), 6, streams, streams)
    expected = [literal.min_distance(channel, modulation) for channel in channels]
    np.testing.assert_allclose(
        phy.min_distance(channels, modulation), expected, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("energy", [0.3, 10])
@pytest.mark.parametrize(("modulation", "streams"), [*SMALL, *SEARCHED, ("qpsk", 8)])
def test_ml_decisions_equal_brute_force(modulation, streams, energy):
    symbols = 140 if (modulation, streams) in SMALL else 25
    channels, _, received = transmission(
        np.random.default_rng(2), 3, symbols, streams, modulation, energy
    )
    expected = [
        literal.detect(y, h, energy, modulation) for y, h in zip(received, channels, strict=True)
    ]
    np.testing.assert_array_equal(phy.detect(received, channels, energy, modulation), expected)


@pytest.mark.parametrize("blur", [0, 0.2])
@pytest.mark.parametrize(("modulation", "streams"), SMALL)
def test_link_error_equals_the_literal_union_bound(modulation, streams, blur):
    rng, xor = np.random.default_rng(3), streams % 2 == 0
    channels = literal.rayleigh(rng, 3, streams, streams)
    estimates = channels + blur * literal.rayleigh(rng, *channels.shape)
    expected = [
        literal.link_error(h, e, 6, modulation, xor)
        for h, e in zip(channels, estimates, strict=True)
    ]
    found = phy.link_error(channels, 6, estimates if blur else None, modulation, xor=xor)
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_link_error_keeps_its_digits_far_below_single_precision():
    expected = literal.link_error(np.eye(2), np.eye(2), 200)
    assert 0 < expected < 1e-80
    assert phy.link_error(np.eye(2), 200) == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.long
def test_the_searched_link_error_is_within_a_tenth_of_the_full_union_bound():
    channel = literal.rayleigh(np.random.default_rng(4), 6, 6)
    expected = literal.link_error(channel, channel, 3, "qpsk", xor=True)
    assert expected < 0.1
    assert phy.link_error(channel, 3, None, "qpsk", xor=True) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("modulation", literal.BITS)
@pytest.mark.parametrize(
    ("receiver", "equalizer"), [("zf", zf_equalizer), ("mmse", lmmse_equalizer)]
)
def test_linear_receivers_agree_with_sionna(receiver, equalizer, modulation):
    channels, _, received = transmission(np.random.default_rng(5), 40, 50, 4, modulation, 4)
    y, h = torch.tensor(received), torch.tensor(2 * channels[:, None]).expand(-1, 50, -1, -1)
    values, _ = equalizer(
        y, h, torch.eye(4, dtype=y.dtype).expand(40, 50, 4, 4), precision="double"
    )
    wrong = phy.detect(received, channels, 4, modulation, receiver) != nearest_bits(
        values.numpy(), modulation
    )
    assert wrong.sum() <= 1  # single precision may tip a value that lies on a border


@pytest.mark.parametrize("modulation", literal.BITS)
def test_sic_equals_the_textbook_procedure(modulation):
    channels, _, received = transmission(np.random.default_rng(6), 20, 50, 4, modulation, 9)
    found = phy.detect(received, channels, 9, modulation, "mmse-sic")
    for h, y, decided in zip(3 * channels, received, found, strict=True):
        left = [0, 1, 2, 3]
        while left:
            inverse = np.linalg.inv(h[:, left].conj().T @ h[:, left] + np.eye(len(left)))
            best = inverse.diagonal().real.argmin()
            weights = inverse[best] @ h[:, left].conj().T
            stream = left.pop(best)
            bits = nearest_bits(y @ weights / (weights @ h[:, stream]), modulation)
            np.testing.assert_array_equal(decided[:, stream], bits)
            y = y - literal.symbols(bits, modulation)[:, None] * h[:, stream]


def test_zero_forcing_has_the_error_rate_of_one_rayleigh_branch():
    channels, bits, received = transmission(np.random.default_rng(7), 40_000, 4, 4, "bpsk", 5)
    closed_form = (1 - np.sqrt(5 / 6)) / 2
    counted = (phy.detect(received, channels, 5, receiver="zf") != bits).mean(axis=(1, 2, 3))
    for rates in (counted, phy.link_error(channels, 5, receiver="zf")):
        assert abs(rates.mean() - closed_form) < 4 * rates.std() / np.sqrt(len(rates))


@given(
    st.sampled_from([("bpsk", 4), ("qpsk", 2), ("16qam", 4)]),
    st.sampled_from(["ml", "zf", "mmse", "mmse-sic"]),
    st.integers(0, 3),
    st.integers(0, 1000),
)
def test_singular_channels_give_finite_figures(shape, receiver, rank, seed):
    (modulation, streams), rng = shape, np.random.default_rng(seed)
    channel = literal.rayleigh(rng, streams, rank) @ literal.rayleigh(rng, rank, streams)
    assert 0 <= phy.min_distance(channel, modulation) < np.inf
    assert 0 <= phy.link_error(channel, 3, None, modulation, receiver) <= 0.5
    assert (
        phy.detect(literal.rayleigh(rng, 2, streams), channel, 3, modulation, receiver).max() <= 1
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: phy.min_distance(np.ones((2, 3))), "square"),
        (lambda: phy.min_distance(np.ones((9, 9))), "1 to 8 streams"),
        (lambda: phy.min_distance(np.full((2, 2), np.nan)), "NaN"),
        (lambda: phy.link_error(np.eye(2), 1, np.eye(3)), "estimate must have shape"),
        (lambda: phy.link_error(np.eye(3), 1, xor=True), "even"),
        (lambda: phy.detect(np.ones((5, 3)), np.eye(2), 1), "received must have shape"),
        (lambda: phy.modulate([0, 1], "16qam"), "bits must be"),
    ],
)
def test_bad_arrays_never_reach_a_kernel(call, message):
    with pytest.raises(ValueError, match=message):
        call()
