"""`kernel`: compiled loops for mechanisms, with the types of every call checked."""

import functools
from collections.abc import Callable
from typing import Any

from relay_env.kernels.compiler import BriefKernel


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays and numbers with Numba, as the simulator's own loops are.

    A call then costs about as much as two NumPy operations. The machine code is cached on disk
    until the function's file changes, so it must call nothing of yours from another file. It cannot
    allocate arrays, so pass it the ones to fill. Indices are not checked.

    Args:
        function: The function to compile. Write `@kernel` above its definition.

    Returns:
        A function with the same positional arguments, which is compiled at its first call.
    """
    compiled = BriefKernel(function)
    dispatcher = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher
        if dispatcher is None:
            compiled.bind(*arguments)
            dispatcher = compiled.dispatcher
        return dispatcher(*arguments)

    return call
