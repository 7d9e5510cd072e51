"""`kernel`: compiled loops for mechanisms, with the types of every call checked."""

import functools
from collections.abc import Callable
from typing import Any

from relay_env.kernels.compiler import BriefKernel
from relay_env.support.captured import snapshot


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of arrays and numbers with Numba, as the simulator's own loops are.

    A call then costs about as much as two NumPy operations. Your kernel is compiled in each
    process, and again whenever a global or a closed-over value that it reads has changed. It cannot
    allocate arrays, so pass it the ones to fill. Indices are not checked.

    Args:
        function: The function to compile. Write `@kernel` above its definition.

    Returns:
        A function with the same positional arguments, which is compiled at its first call.
    """
    dispatcher: Any = None
    compiled_with = None
    # Numba takes the values that a function reads from outside as constants.
    may_change = not function.__module__.startswith("relay_env.")

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal dispatcher, compiled_with
        values = snapshot(function) if may_change else None
        if dispatcher is None or values != compiled_with:
            compiled = BriefKernel(function)
            compiled.bind(*arguments)
            dispatcher, compiled_with = compiled.dispatcher, values
        return dispatcher(*arguments)

    return call
