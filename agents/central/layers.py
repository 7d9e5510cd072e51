"""A layer that learns on tensors and acts on NumPy arrays, so that a network is written once.

Our networks are so small that acting in torch would be mostly its overhead. The first axis is the
feature, and the last is the row of the batch.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from agents.row_last import linear
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES, Lanes, fma, item
from relay_env.kernels.special import decay
from relay_env.support.arrays import FloatArray

_CALLS = Launcher(1).calls


class Dense(nn.Linear):
    """An affine layer. A hidden one ends in SiLU, and any other starts at zero."""

    def __init__(self, inputs: int, outputs: int, is_hidden: bool) -> None:
        super().__init__(inputs, outputs)
        self._is_hidden = is_hidden
        for tensor in () if is_hidden else self.parameters():
            nn.init.zeros_(tensor)

    @functools.cached_property
    def _arrays(self) -> tuple[FloatArray, FloatArray]:
        """They share the parameters' memory, and so follow the training."""
        return self.weight.detach().numpy(), self.bias.detach().numpy()

    def forward(self, input: Any, gate: float = 0.0) -> Any:
        """With a `gate`, it reads SiLU(gate · input)."""
        if isinstance(input, Tensor):
            out = linear(self, nn.functional.silu(gate * input) if gate else input)
            return nn.functional.silu(out) if self._is_hidden else out
        if len(input) != self.in_features:
            raise ValueError(f"the layer takes {self.in_features} inputs, not {len(input)}")
        found = np.empty((self.out_features, *input.shape[1:]), np.float32)
        flat = np.ascontiguousarray(input, np.float32).reshape(-1)
        block = np.empty(len(input) * LANES, np.float32)
        _CALLS[_dense](*self._arrays, self._is_hidden, gate, flat, block, found.reshape(-1))
        return found


def joined(parts: Sequence[Any]) -> Any:
    return torch.cat([*parts]) if isinstance(parts[0], Tensor) else np.concatenate(parts)


@inlined
def _silu(x: Lanes) -> Lanes:
    small = decay(2 * simd.absolute(x))
    return simd.where(x < 0, x * small, x) / (1 + small)


@inlined
def _finish(x: Lanes, is_hidden: bool, out: FloatArray, at: int, count: int) -> None:
    simd.store_first(out, at, _silu(x) if is_hidden else x, count)


@Kernel
def _dense(
    _start: int,
    _stop: int,
    weight: FloatArray,
    bias: FloatArray,
    is_hidden: bool,
    gate: float,
    inputs: FloatArray,
    block: FloatArray,
    out: FloatArray,
) -> None:
    """Each SIMD lane takes a sample, and four units go at once. `block` is scratch."""
    units, features = weight.shape
    samples = len(out) // units
    for first in range(0, samples, LANES):
        left = samples - first
        for feature in range(features):
            value = simd.load_first(inputs, feature * samples + first, left)
            simd.store(block, feature * LANES, _silu(value * gate) if gate else value)
        for u in range(0, units, 4):
            v, w, x = min(u + 1, units - 1), min(u + 2, units - 1), min(u + 3, units - 1)
            a, b = simd.floats(bias[u]), simd.floats(bias[v])
            c, d = simd.floats(bias[w]), simd.floats(bias[x])
            for feature in range(features):
                value = simd.load(block, feature * LANES)
                a = fma(value, item(weight, u * features + feature), a)
                b = fma(value, item(weight, v * features + feature), b)
                c = fma(value, item(weight, w * features + feature), c)
                d = fma(value, item(weight, x * features + feature), d)
            _finish(a, is_hidden, out, u * samples + first, left)
            _finish(b, is_hidden, out, v * samples + first, left)
            _finish(c, is_hidden, out, w * samples + first, left)
            _finish(d, is_hidden, out, x * samples + first, left)
