"""Calls kernels over the rows of a batch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from relay_env.kernels.compiler import BriefKernel, Kernel
from relay_env.support.threads import run_together, split

_LINKS_PER_THREAD = 3000  # with less work than this, waking a thread costs more than it saves


class _Calls(dict[Kernel, Callable[..., Any]]):
    """For each kernel, a function of the arguments that follow its `start` and `stop`."""

    def __init__(self, ranges: list[tuple[int, int]]) -> None:
        self._ranges = ranges

    def __missing__(self, kernel: Kernel) -> Callable[..., Any]:
        return partial(self._first_call, kernel)

    def _first_call(self, kernel: Kernel, *arguments: Any) -> Any:
        code = kernel.bind(0, 0, *arguments)
        ranges = [(0, self._ranges[-1][1])] if isinstance(kernel, BriefKernel) else self._ranges
        parts = [partial(code, *rows) for rows in ranges]
        self[kernel] = parts[0] if len(parts) == 1 else partial(_together, parts)
        return self[kernel](*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Calls, (self._ranges,)


def _together(parts: Sequence[Callable[..., Any]], *arguments: Any) -> None:
    run_together([partial(part, *arguments) for part in parts])


class Launcher:
    """Binds each kernel at its first call; later calls must pass the same types.

    A `BriefKernel` takes all the rows at once, and any other shares them among the threads.

    `calls[kernel](...)` is the same as calling the launcher, and half a microsecond quicker.
    """

    def __init__(self, rows: int, links: int = 0, threads: int = 1) -> None:
        self.rows = rows
        self.calls = _Calls(split(rows, min(threads, rows * links // _LINKS_PER_THREAD)))

    def __call__(self, kernel: Kernel, *arguments: Any) -> None:
        self.calls[kernel](*arguments)
