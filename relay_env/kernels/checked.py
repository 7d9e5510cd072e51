"""`kernel`: compiled loops for mechanisms, with the types of every call checked."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_env.kernels.compiler import BriefKernel


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays and numbers with Numba, as the simulator's own loops are.

    A call then costs about as much as two NumPy operations. The machine code is cached on disk
    until the function's file changes, so it must call nothing of yours from another file. It cannot
    allocate arrays, so pass it the ones to fill. Indices are not checked.
    """
    compiled = BriefKernel(function)
    by_types: dict[tuple[Any, ...], Callable[..., Any]] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        types = tuple(
            [
                (each.dtype, each.ndim, each.flags.num) if type(each) is np.ndarray else type(each)
                for each in arguments
            ]
        )
        if (code := by_types.get(types)) is None:
            code = by_types[types] = compiled.bind(*arguments)
        return code(*arguments)

    return call
