"""Torch's global switches, set for a while and then put back."""

import contextlib
from collections.abc import Iterator

import torch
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
def one_thread() -> Iterator[None]:
    """The networks are too small to gain from more, and sums then always round alike."""
    if (previous := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous)
