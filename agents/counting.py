"""The size of a torch policy, from what one of its decisions uses."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode


class Size(NamedTuple):
    parameters: int
    flops: int  # torch counts those of matrix products, convolutions and attention


class _Parameters(TorchFunctionMode):
    """Notes each trainable tensor that an operation is given."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[int, int] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for tensor in _tensors([args, [*(kwargs or {}).values()]]):
            if isinstance(tensor, torch.nn.Parameter) or (tensor.is_leaf and tensor.requires_grad):
                self.sizes[id(tensor)] = tensor.numel()
        return func(*args, **kwargs or {})


def _tensors(values: Any) -> Iterator[torch.Tensor]:
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def size_of(decide: Callable[[], Any]) -> Size:
    """A part that takes no part in the decision, such as a critic, is left out."""
    with FlopCounterMode(display=False) as counter, _Parameters() as used:
        decide()
    return Size(sum(used.sizes.values()), counter.get_total_flops())
