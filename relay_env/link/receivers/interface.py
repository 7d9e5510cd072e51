"""What the slot step asks of a receiver. Layouts are in `relay_env.link`.

A receiver is a NamedTuple of its constants. It implements `detect` and `link_error`. The two ML
receivers also implement `min_distance`, which serves the observation whatever receiver is in use.
"""

from typing import Any

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import operation
from relay_env.link.hop import SIDE, Hop, real_form
from relay_env.support.arrays import FloatArray, IntArray


@operation
def detect(
    receiver: Any, hop: Hop, estimate: FloatArray, received: FloatArray, count: int, out: IntArray
) -> None:
    """Write the words decided for `count` symbols. `out` has room for whole vectors of lanes."""
    raise NotImplementedError


@operation
def link_error(
    receiver: Any, hop: Hop, matrix: FloatArray, estimate: FloatArray, exact: bool
) -> float:
    """The expected share of wrong bits, at most ½. `exact` says that the two matrices are equal."""
    raise NotImplementedError


@operation
def min_distance(search: Any, hop: Hop, matrix: FloatArray) -> float:
    """B' = min ‖H(x − x')‖² over distinct symbol vectors."""
    raise NotImplementedError


@operation
def error_and_distance(
    receiver: Any, search: Any, hop: Hop, matrix: FloatArray, estimate: FloatArray, exact: bool
) -> tuple[float, float]:
    """`link_error` and `min_distance`, for a receiver that can share work between them."""
    return link_error(receiver, hop, matrix, estimate, exact), min_distance(search, hop, matrix)


@operation
def all_distances(search: Any, hop: Hop, channel: FloatArray, links: int, out: FloatArray) -> None:
    """Lower `out` to each link's B'."""
    matrix = simd.stack(np.float32, SIDE, SIDE)
    for link in range(links):
        real_form(hop, channel, link, links, matrix)
        out[link] = min(out[link], min_distance(search, hop, matrix))


@operation
def all_errors(receiver: Any, hop: Hop, channel: FloatArray, links: int, out: FloatArray) -> None:
    """Add to `out` each link's error if its estimate were exact."""
    matrix = simd.stack(np.float32, SIDE, SIDE)
    for link in range(links):
        real_form(hop, channel, link, links, matrix)
        out[link] += link_error(receiver, hop, matrix, matrix, True)


@operation
def errors_by_gain(
    receiver: Any,
    hop: Hop,
    channel: FloatArray,
    links: int,
    gains: FloatArray,
    stride: int,
    scratch: FloatArray,
    out: FloatArray,
) -> None:
    """`all_errors` at each of the amplitudes `gains`, `stride` apart in `out`.

    `scratch` has room for `channel` if any gain is not 1.
    """
    for level in range(len(gains)):
        for at in range(2 * hop.streams**2 * links if gains[level] != 1 else 0):
            scratch[at] = channel[at] * np.float32(gains[level])
        scaled = channel if gains[level] == 1 else scratch
        all_errors(receiver, hop, scaled, links, out[stride * level :])
