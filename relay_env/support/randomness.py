"""The global random generators, which users' policies and Stable-Baselines3 draw from."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator

import numpy as np

_in_use = threading.RLock()


def seed_generators(seed: int) -> None:
    """Seed Python's, NumPy's and any torch's generator on the CPU, with a 32-bit number."""
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)  # torch.manual_seed would reach every device


@contextlib.contextmanager
def borrowed_generators(seed: int | None = None) -> Iterator[None]:
    """Use those and any GPU's, one thread at a time, and leave them all as they were."""
    with _in_use, contextlib.ExitStack() as rewinds:
        rewinds.callback(random.setstate, random.getstate())
        rewinds.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            rewinds.callback(torch.set_rng_state, torch.get_rng_state())
        uses_gpu = torch and torch.cuda.is_initialized()
        if torch and uses_gpu:
            rewinds.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
        if seed is not None:
            seed_generators(word := int(np.random.SeedSequence(seed).generate_state(1)[0]))
            if torch and uses_gpu:
                torch.cuda.manual_seed_all(word)
        yield
