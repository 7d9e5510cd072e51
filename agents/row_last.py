"""Layers for tensors whose first axis is the feature and whose last is the row of the batch.

Our networks are narrow, and torch is slow over short last axes. This layout makes every reduction
and product run over the long axis.
"""

import torch
from torch import Tensor, nn


def linear(layer: nn.Linear, inputs: Tensor) -> Tensor:
    """The layer's output [out, ..., row] for inputs [in, ..., row]."""
    flat = inputs.flatten(1)
    if layer.bias is None:
        return (layer.weight @ flat).view(-1, *inputs.shape[1:])
    return torch.addmm(layer.bias[:, None], layer.weight, flat).view(-1, *inputs.shape[1:])
