"""The global random generators, which users' policies and Stable-Baselines3 draw from."""

import contextlib
import random
import sys
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

_in_use = threading.RLock()


def call_all(functions: list[Callable[[], Any]]) -> None:
    for function in functions:
        function()


def global_random_state() -> Callable[[], None]:
    """A function that rewinds Python's, NumPy's and any torch's global generators to now."""
    rewinds: list[Callable[[], Any]] = [
        partial(random.setstate, random.getstate()),
        partial(np.random.set_state, np.random.get_state()),  # noqa: NPY002
    ]
    if torch := sys.modules.get("torch"):
        rewinds.append(partial(torch.set_rng_state, torch.get_rng_state()))
    return partial(call_all, rewinds)


@contextlib.contextmanager
def borrowed_generators(seed: int | None = None) -> Iterator[None]:
    """Use the global generators, one thread at a time, and leave them as they were."""
    with _in_use:
        rewind = global_random_state()
        try:
            if seed is not None:
                word = int(np.random.SeedSequence(seed).generate_state(1)[0])
                random.seed(word)
                np.random.seed(word)  # noqa: NPY002
                if torch := sys.modules.get("torch"):
                    torch.manual_seed(word)
            yield
        finally:
            rewind()
