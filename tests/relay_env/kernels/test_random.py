import itertools

import numpy as np
import pytest
from scipy import stats

from relay_env.channels.seeding import keys_of
from relay_env.kernels import random, simd, special
from relay_env.kernels.compiler import Kernel
from tests import literal

# Random123's known answers for philox4x32 with 10 rounds: counter, key, output.
KNOWN = [
    "0 0 0 0 0 0 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
    "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd",
    "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
]


@Kernel
def run_philox(key, counter, position, out):
    result = random.philox(key, counter, simd.words(position))
    for word in range(4):
        simd.store(out, 16 * word, result[word])


@Kernel
def run_xoshiro(out):
    state = simd.words(1), simd.words(2), simd.words(3), simd.words(4)
    for step in range(len(out)):
        state, word = random.xoshiro(state)
        simd.store(out, 16 * step, word)


@Kernel
def run_box_muller(radial, angular, out):
    x, y = random.box_muller(random.squared_radius(simd.load(radial, 0)), simd.load(angular, 0))
    simd.store(out, 0, simd.sqrt(x * x + y * y))


@Kernel
def run_tail(squares, out):
    for at in range(0, len(squares), 16):
        simd.store(out, at, special.tail(simd.load(squares, at), 0.0))


def draw(seeds, count, counter=(0, 0, 0)):
    out = np.zeros((len(seeds), -(-count // 32) * 32), np.float32)
    random.draw_normals(0, len(seeds), keys_of(seeds), counter, count, out)
    return out * np.sqrt(2)


@pytest.mark.parametrize("line", KNOWN)
def test_philox_gives_the_published_answers_in_every_lane(line):
    numbers, out = [int(word, 16) for word in line.split()], np.zeros((4, 16), np.uint32)
    run_philox(np.array(numbers[4:6], np.uint32), tuple(numbers[1:4]), numbers[0], out)
    assert (numbers[6:] == out.T).all()
    assert list(literal.philox(numbers[4:6], numbers[:4])) == numbers[6:]


def test_xoshiro_gives_the_reference_implementations_answers_in_every_lane():
    known = [641, 1573767, 3222811527, 3517856514, 836907274, 4247214768, 3867114732, 1355841295]
    run_xoshiro(out := np.zeros((len(known), 16), np.uint32))
    assert (known == out.T).all()
    assert list(itertools.islice(literal.xoshiro([1, 2, 3, 4]), len(known))) == known


@pytest.mark.parametrize("count", [1, 33, 96, 640])
def test_normals_equal_literal_box_muller_and_so_does_the_padding(count):
    drawn = draw([5], count, (3, 7, 9))[0]
    expected = literal.normals(keys_of([5])[0], (3, 7, 9), 0, len(drawn)) * np.sqrt(2)
    np.testing.assert_allclose(drawn, expected, atol=2e-5)


@pytest.mark.long
def test_normals_have_gaussian_moments_and_tails():
    x = draw(range(16), 2**20).ravel()
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(x**power) - mean) < 4 * np.sqrt(variance / x.size)
    for limit in (1, 2, 3, 4, 4.5):
        expected = x.size * stats.norm.sf(limit)
        for count in ((x > limit).sum(), (x < -limit).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)
    assert stats.kstest(x[:500_000], "norm").pvalue > 1e-3


def test_the_tails_end_at_six_and_three_quarter_deviations():
    radial, out = np.array([0, 2**32 - 1] * 8, np.uint32), np.zeros(16, np.float32)
    run_box_muller(radial, np.arange(16, dtype=np.uint32), out)
    assert out[0] * np.sqrt(2) == pytest.approx(np.sqrt(66 * np.log(2)), rel=1e-6)
    assert 0 <= out[1] < 1e-3


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("between", ["lanes", "seeds", "counters"])
def test_draws_are_uncorrelated(between, power):
    counters = [
        (stream, slot, episode) for stream in (0, 1, 256) for slot in (0, 1) for episode in (0, 1)
    ]
    series = {
        "lanes": lambda: draw([0], 2**22).reshape(-1, 64).T,
        "seeds": lambda: draw(range(32), 2**16),
        "counters": lambda: np.concatenate([draw([0], 2**16, counter) for counter in counters]),
    }[between]()
    correlations = np.corrcoef(series**power) - np.eye(len(series))
    assert np.abs(correlations).max() < 4.8 / np.sqrt(series.shape[1])


def test_the_vector_tail_matches_scipy():
    squares, out = (np.linspace(0, 11, 4096) ** 2).astype(np.float32), np.zeros(4096, np.float32)
    run_tail(squares, out)
    np.testing.assert_allclose(out, stats.norm.sf(np.sqrt(squares.astype(float))), rtol=1e-5)


def test_the_generator_compiles_to_vector_instructions():
    import numba

    fresh = numba.njit(_nrt=False)(random.draw_normals._function)
    fresh(0, 1, keys_of([0]), (0, 0, 0), 64, np.zeros((1, 64), np.float32))
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert "sqrtps" in assembly or "fsqrt.4s" in assembly or "fsqrt\tv" in assembly
