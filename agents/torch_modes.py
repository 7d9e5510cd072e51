"""Torch's global switches, set for a while and then put back."""

import contextlib
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution


@contextlib.contextmanager
def unchecked_distributions() -> Iterator[None]:
    """Torch's simplex check refuses a valid float32 softmax over many actions for its rounding."""
    previous = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(previous)


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """Single precision on one thread of the CPU, whatever the user's defaults are.

    The networks are too small to gain from more threads, and sums then always round alike.
    """
    with contextlib.ExitStack() as restore:
        if (threads := torch.get_num_threads()) != 1:
            torch.set_num_threads(1)
            restore.callback(torch.set_num_threads, threads)
        if (dtype := torch.get_default_dtype()) != torch.float32:
            torch.set_default_dtype(torch.float32)
            restore.callback(torch.set_default_dtype, dtype)
        if torch.get_default_device().type != "cpu":  # the context slows every operation
            restore.enter_context(torch.device("cpu"))
        if torch.is_autocast_enabled("cpu"):
            restore.enter_context(torch.autocast("cpu", enabled=False))
        yield


def check_finite(weights: Iterable[Tensor]) -> None:
    """End a training whose weights have become NaN or infinite."""
    flat = torch.cat([each.detach().flatten() for each in weights])
    if not (flat.is_meta or flat.isfinite().all()):
        raise ValueError(
            "training has diverged: a weight is not finite. Lower the learning rate, and check "
            "that no wrapper makes a reward or an observation NaN"
        )
