"""`ValueNetwork`'s forward pass as a kernel. The network is so small that torch is all overhead."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES, Lanes, fma, item, load, store
from relay_env.kernels.special import decay
from relay_env.support.arrays import FloatArray

_LAUNCH = Launcher(1)
_STEP = 2 * LANES  # units worked on at once


class Layers(NamedTuple):
    """[input, unit], with the bias as one more input, and units padded to whole steps."""

    first: FloatArray
    own: FloatArray
    others: FloatArray
    last: FloatArray  # [output, unit]
    direct: FloatArray  # [figure and bias, output]


def layers_of(tensors: Mapping[str, FloatArray]) -> Layers:
    spare = -len(tensors["first.bias"]) % _STEP

    def layer(name: str, more_inputs: int) -> FloatArray:
        weight = np.pad(tensors[f"{name}.weight"].T, ((0, more_inputs), (0, spare)))
        bias = tensors.get(f"{name}.bias", 0 * tensors["first.bias"])
        return np.vstack([weight, np.pad(bias, (0, spare))])

    parts = (
        *(layer("first", 0), layer("own", spare), layer("others", spare)),
        np.pad(tensors["last.weight"], ((0, 0), (0, spare))),
        np.vstack([tensors["direct.weight"].T, tensors["last.bias"]]),
    )
    return Layers(*(np.ascontiguousarray(part, np.float32) for part in parts))


def outputs(layers: Layers, figures: FloatArray) -> FloatArray:
    """[row, buffer, figure] to [row, output, buffer]."""
    rows, buffers, count = figures.shape
    out = (figures.reshape(-1, count) @ layers.direct[:-1]).reshape(rows, buffers, -1)
    hidden = np.empty((buffers + 2, layers.first.shape[1]), np.float32)
    _LAUNCH(_forward, layers, figures, hidden, out)
    return np.asarray(out.transpose(0, 2, 1))


@inlined
def _affine(layer: FloatArray, inputs: FloatArray, start: int, unit: int) -> tuple[Lanes, Lanes]:
    count, width = len(layer) - 1, layer.shape[1]
    low, high = load(layer, count * width + unit), load(layer, count * width + unit + LANES)
    for at in range(count):
        value = item(inputs, start + at)
        if value:  # many figures are 0 on most tasks
            low = fma(load(layer, at * width + unit), value, low)
            high = fma(load(layer, at * width + unit + LANES), value, high)
    return low, high


@inlined
def _silu(x: Lanes) -> Lanes:
    small = decay(2 * simd.absolute(x))
    return simd.where(x < 0, x * small, x) / (1 + small)


@Kernel
def _forward(
    _start: int,
    _stop: int,
    layers: Layers,
    figures: FloatArray,
    hidden: FloatArray,
    out: FloatArray,
) -> None:
    """`hidden` is scratch: a row for each buffer, one for their mean, and one for its image."""
    (rows, buffers, count), width = figures.shape, hidden.shape[1]
    mean, shared = buffers * width, (buffers + 1) * width
    for row in range(rows):
        for unit in range(0, width, _STEP):
            low_sum = high_sum = simd.floats(0)
            for b in range(buffers):
                low, high = _affine(layers.first, figures, (row * buffers + b) * count, unit)
                low, high = _silu(low), _silu(high)
                store(hidden, b * width + unit, low)
                store(hidden, b * width + unit + LANES, high)
                low_sum, high_sum = low_sum + low, high_sum + high
            store(hidden, mean + unit, low_sum * (1 / buffers))
            store(hidden, mean + unit + LANES, high_sum * (1 / buffers))
        for unit in range(0, width, _STEP):
            low, high = _affine(layers.others, hidden, mean, unit)
            store(hidden, shared + unit, low)
            store(hidden, shared + unit + LANES, high)
        for b in range(buffers):
            for unit in range(0, width, _STEP):
                low, high = _affine(layers.own, hidden, b * width, unit)
                low = _silu(low + load(hidden, shared + unit))
                high = _silu(high + load(hidden, shared + unit + LANES))
                for output in range(len(layers.last)):
                    at = output * width + unit
                    products = fma(low, load(layers.last, at), high * load(layers.last, at + LANES))
                    bias = layers.direct[count, output] * (unit == 0)
                    out[row, b, output] += simd.lane_sum(products) + bias
