"""A matched filter for BPSK and QPSK, compiled into the slot step.

A receiver is a `NamedTuple` of constants that implements `detect` and `link_error` of
`relay_env.link.receivers.interface`, on the layouts that `relay_env.link` describes.
"""

from typing import NamedTuple

from baselines import MWMaxLink
from relay_env import Config, evaluate
from relay_env.kernels import simd
from relay_env.kernels.compiler import implements
from relay_env.kernels.special import q_function
from relay_env.link.hop import BLOCK, nearest_bits
from relay_env.link.receivers import RECEIVERS, interface


class Matched(NamedTuple):
    noise: float = 0.5  # in each real row


@implements(interface.detect, Matched)
def _detect(receiver, hop, estimate, received, count, out):
    for at in range(0, count, simd.LANES):  # sixteen symbols at a time
        word = simd.words(0)
        for dimension in range(hop.streams * hop.parts):
            value = simd.floats(0)
            for row in range(2 * hop.streams):
                value += simd.load(received, row * BLOCK + at) * estimate[dimension, row]
            word |= nearest_bits(hop, value, dimension)
        simd.store(out, at, word)


@implements(interface.link_error, Matched)
def _link_error(receiver, hop, matrix, estimate, exact):
    dimensions, error = hop.streams * hop.parts, 0.0
    for own in range(dimensions):
        signal, variance = 0.0, 1e-30
        for other in range(dimensions):
            gain = 0.0
            for row in range(2 * hop.streams):
                gain += estimate[own, row] * matrix[other, row]
                variance += receiver.noise * estimate[own, row] ** 2 * (own == other)
            signal += gain * (own == other)
            variance += gain**2 * (own != other)
        error += q_function(signal / variance**0.5) / dimensions
    return min(2 * error * (1 - error) if hop.xor else error, 0.5)


RECEIVERS["matched"] = lambda hop: Matched()

if __name__ == "__main__":
    config = Config(relays=2, receiver="matched")
    result = evaluate(MWMaxLink(config), config, slots=10_000)
    print(result.ber.mean, result.ber_bound.mean)  # check a link error against counting
