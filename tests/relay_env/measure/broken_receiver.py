"""A receiver whose link error is NaN on strong links."""

import math
from typing import NamedTuple

from relay_env.kernels import simd
from relay_env.kernels.compiler import implements
from relay_env.link.receivers import interface


class Broken(NamedTuple):
    limit: float = 1.0


@implements(interface.detect, Broken)
def _detect(receiver, hop, estimate, received, count, out):
    for at in range(0, count, simd.LANES):
        simd.store(out, at, simd.words(0))


@implements(interface.link_error, Broken)
def _link_error(receiver, hop, matrix, estimate, exact):
    return 0.01 * math.sqrt(receiver.limit - abs(matrix[0, 0]))
