"""Calls kernels over the rows of a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

from relay_env.kernels.compiler import Kernel
from relay_env.support.threads import run_together, split

_LINKS_PER_THREAD = 3000  # with less work than this, waking a thread costs more than it saves


class Launcher:
    """Binds each kernel at its first call; later calls must pass the same types."""

    def __init__(self, rows: int, links: int = 0, threads: int = 1) -> None:
        self.rows = rows
        self._ranges = split(rows, min(threads, rows * links // _LINKS_PER_THREAD))
        self._bound: dict[Kernel, Callable[..., Any]] = {}

    def __call__(self, kernel: Kernel, *arguments: Any) -> None:
        code = self._bound.get(kernel)
        if code is None:
            code = self._bound[kernel] = kernel.bind(0, self.rows, *arguments)
        if len(self._ranges) == 1:
            code(0, self.rows, *arguments)
        else:
            run_together([partial(code, *rows, *arguments) for rows in self._ranges])

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_bound": {}}
