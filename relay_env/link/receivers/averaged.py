"""ML's union bound, averaged over a channel that is known only up to Gaussian noise.

Craig's form is Q(√s) = (1/π)∫ exp(−s/(2 sin²θ)) dθ over 0 to π/2. On n antennas, s is a
non-central chi-square with mean part s0 and scale v, and E[exp(−t·s)] = (1 + t·v)^−n·exp(−t·s0/(1 +
t·v)). The integrand is smooth and periodic, so a few midpoints give the integral.
"""

import math

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import inlined
from relay_env.kernels.simd import REGISTER, fma, item
from relay_env.kernels.special import decay
from relay_env.link.hop import Hop
from relay_env.link.receivers.exhaustive import TERMS, Exhaustive, whole_vectors
from relay_env.link.receivers.many_links import four_forms, gram_entries
from relay_env.support.arrays import FloatArray

_NODES = 6
_SINES = tuple(math.sin((node + 0.5) * math.pi / 2 / _NODES) ** 2 for node in range(_NODES))


@inlined
def _length(tables: Exhaustive, hop: Hop, difference: int) -> float:
    """‖k‖²: the sum of its form's coefficients on the Gram matrix's diagonal."""
    total, term = 0.0, 0
    for stream in range(hop.streams):
        total += item(tables.forms, term * whole_vectors(tables.differences) + difference)
        term += 1 + hop.parts * (hop.streams - 1 - stream)
    return total


@inlined
def mean_errors(
    tables: Exhaustive,
    hop: Hop,
    mean: FloatArray,
    links: int,
    variance: FloatArray,
    limits: tuple[float, float],
    share: float,
    out: FloatArray,
) -> None:
    """Add to `out` a `share` of the part of each link's mean bound that lies within `limits`."""
    grams, (low, high) = simd.stack(np.float32, TERMS, REGISTER), limits
    for at in range(0, links, REGISTER):
        gram_entries(hop, tables.split, mean, at, links, grams)
        spread, total = simd.load_register(variance, at) * hop.scale**2, simd.register(0)
        for difference in range(0, tables.counted, 4):
            forms = four_forms(tables, hop, grams, difference)
            for offset in range(min(4, tables.counted - difference)):
                square = simd.maximum(forms[offset] * (2 * hop.scale**2), 0)
                half_scale, mean_tail = (
                    spread * _length(tables, hop, difference + offset),
                    simd.register(0),
                )
                for sine in _SINES:
                    inverse = 1 / (half_scale + sine)
                    term = decay(square * inverse)
                    for _ in range(hop.streams):
                        term = simd.maximum(term * (inverse * sine), 1e-30)  # no denormals
                    mean_tail += term
                total = fma(mean_tail, item(tables.weights, difference + offset), total)
        inside = simd.maximum(simd.minimum(total * (0.5 / _NODES), high) - low, 0)
        simd.store_first(
            out,
            at,
            fma(inside, share, simd.load_first_of_register(out, at, links - at)),
            links - at,
        )
