from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relay_env.kernels import simd
from relay_env.kernels.compiler import Constant, Kernel, by_address, compiled, plain
from relay_env.kernels.special import survival
from relay_env.network import buffers


@by_address
class Inner(NamedTuple):
    table: Any
    size: int


@by_address
class Outer(NamedTuple):
    inner: Inner
    nothing: None
    factor: float
    negate: bool


@compiled
def total(inner):
    found = 0.0
    for row in range(inner.size):
        found += inner.table[row, -1]
    return found


@Kernel
def weighted(outer):
    return total(plain(outer).inner) * outer.factor * (-1 if outer.negate else 1)


@pytest.mark.parametrize("size", [3, Constant(3)])
def test_a_record_reaches_a_kernel_with_its_fields_and_its_arrays_strides(size):
    table = np.arange(48.0).reshape(6, 8)[::2, 1:6]
    assert weighted(Outer(Inner(table, size), None, 0.5, True)) == -table[:, -1].sum() / 2


def test_a_number_that_does_not_fit_a_record_is_an_error():
    inner = Inner(np.ones((2, 2)), 2)
    code = weighted.bind(Outer(inner, None, 1.0, False))
    with pytest.raises(TypeError):
        code(Outer(inner, None, "one", False))


def test_a_users_own_numba_function_can_call_ours_with_all_that_they_call():
    @numba.njit
    def cycle(store):
        buffers.push(store, 0, 0, 7)
        return buffers.pop(store, 0, 0), store.born[0, 0, 0], store.level[0, 0]

    assert cycle(buffers.allocate(1, 1, 2)) == (0, 7, 0)


@Kernel
def survive(error, count, out):
    simd.store(out, 0, survival(simd.floats(error), simd.floats(count)))


@given(st.floats(-30, -1).map(lambda power: 2.0**power), st.integers(1, 100_000))
def test_survival_is_a_power_of_the_chance_of_no_error(error, count):
    survive(error, count, out := np.empty(simd.LANES, np.float32))
    exponent = max(count * np.log1p(-error), -60)
    assert out[0] == pytest.approx(np.exp(exponent), rel=1e-6 * (1 - exponent), abs=0)
