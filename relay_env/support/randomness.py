"""The global random generators, which users' policies and Stable-Baselines3 draw from."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator

import numpy as np

_in_use = threading.RLock()


@contextlib.contextmanager
def borrowed_generators(seed: int | None = None) -> Iterator[None]:
    """Use Python's, NumPy's and any torch's, one thread at a time, and leave them as they were."""
    with _in_use, contextlib.ExitStack() as rewinds:
        rewinds.callback(random.setstate, random.getstate())
        rewinds.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            rewinds.callback(torch.set_rng_state, torch.get_rng_state())
        if seed is not None:
            word = int(np.random.SeedSequence(seed).generate_state(1)[0])
            random.seed(word)
            np.random.seed(word)  # noqa: NPY002
            if torch:
                torch.manual_seed(word)
        yield
