"""The physical layer's parts on plain arrays, for use without an environment.

A channel is complex [..., antenna, stream] and square, y = √energy_per_antenna·H·x + n with
n ~ CN(0, 1), and bits are [..., stream, bit].
"""

import math

import numpy as np

from relay_env.link import parts
from relay_env.link.hop import SIDE, Hop
from relay_env.link.modulation import MODULATIONS, levels
from relay_env.link.receivers import RECEIVERS, maximum_likelihood, sphere
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray
from relay_env.support.validation import choice


def q_function(x: FloatArray) -> FloatArray:
    """Return Q(x), the probability that a standard normal variable exceeds x.

    Args:
        x: Real values of any shape. The result has the same shape.
    """
    from scipy.special import ndtr  # slow to import, and stepping rarely needs it

    return np.asarray(ndtr(-np.asarray(x)))


def pairwise_error(distance: FloatArray, energy_per_antenna: float) -> FloatArray:
    """Return the paper's pairwise error probability (PEP) of one hop, Q(√(g²·B'/2)).

    Args:
        distance: The minimum distances B', as `min_distance` gives them. The result has their
            shape.
        energy_per_antenna: g², the linear SNR over the number of antennas M that a user has.
    """
    return q_function(np.sqrt(np.asarray(distance) * (energy_per_antenna / 2)))


def worst_case_pep(distance: FloatArray, energy_per_antenna: float) -> FloatArray:
    """Return the paper's two-hop error estimate, 1 − (1 − PEP)².

    PEP is the `pairwise_error` of one hop. The square is expanded, so a tiny PEP keeps its digits.

    Args:
        distance: The minimum distances B', as `min_distance` gives them. The result has their
            shape.
        energy_per_antenna: g², the linear SNR over the number of antennas M that a user has.
    """
    one_hop = pairwise_error(distance, energy_per_antenna)
    return one_hop * (2 - one_hop)


def modulate(bits: IntArray, modulation: str = "bpsk") -> ComplexArray:
    """Map bits to complex symbols of unit mean power.

    Args:
        bits: Zeros and ones, [..., bit]. The last axis holds one symbol's bits: those of the real
            part, and then those of the imaginary part.
        modulation: "bpsk", "qpsk" or "16qam".

    Returns:
        The symbols, shaped like `bits` without its last axis.
    """
    scheme = MODULATIONS[choice("modulation", modulation, MODULATIONS)]
    bits = np.asarray(bits)
    if bits.shape[-1:] != (scheme.bits,) or not np.isin(bits, (0, 1)).all():
        raise ValueError(f"bits must be 0 or 1 with shape (..., {scheme.bits}), found {bits.shape}")
    points = levels(np.asarray(bits @ 2 ** np.arange(scheme.bits)), scheme.parts, scheme.depth)
    return np.asarray(points @ np.array([1, 1j])[: scheme.parts] * scheme.amplitude)


def min_distance(channel: ComplexArray, modulation: str = "bpsk") -> FloatArray:
    """Return the minimum distance B' = min ‖H(x − x')‖² over distinct symbol vectors x and x'.

    Args:
        channel: Square complex matrices H, [..., antenna, stream].
        modulation: "bpsk", "qpsk" or "16qam".

    Returns:
        One distance for each matrix, shaped like `channel` without its last two axes.
    """
    hop = _hop(channel, 1.0, modulation, xor=False)
    out = np.empty(np.shape(channel)[:-2])
    parts.distances(maximum_likelihood(hop), hop, _flat("channel", channel), out.reshape(-1))
    return out


def link_error(
    channel: ComplexArray,
    energy_per_antenna: float,
    estimate: ComplexArray | None = None,
    modulation: str = "bpsk",
    receiver: str = "ml",
    xor: bool = False,
) -> FloatArray:
    """Return the expected share of wrong bits on each channel: the per-hop BER bound.

    The received signal is y = g·H·x + n, with noise n ~ CN(0, 1).

    Args:
        channel: The true channels H, as square complex matrices [..., antenna, stream].
        energy_per_antenna: g², the linear SNR over the number of antennas M that a user has.
        estimate: The receiver's CSI, shaped like `channel`. By default its CSI is perfect.
        modulation: "bpsk", "qpsk" or "16qam".
        receiver: The detector, such as "ml", "zf", "mmse" or "mmse-sic".
        xor: Whether to count the errors in the XOR of the first and the second half of the streams,
            which is what a relay stores. It needs an even number of streams.

    Returns:
        One value from 0 to 1 for each matrix, shaped like `channel` without its last two axes.
    """
    hop = _hop(channel, energy_per_antenna, modulation, xor)
    if estimate is not None and np.shape(estimate) != np.shape(channel):
        raise ValueError(
            f"estimate must have shape {np.shape(channel)}, found {np.shape(estimate)}"
        )
    true = _flat("channel", channel)
    assumed = true if estimate is None else _flat("estimate", estimate)
    out = np.empty(np.shape(channel)[:-2])
    tables = RECEIVERS[choice("receiver", receiver, RECEIVERS)](hop)
    parts.errors(tables, hop, true, assumed, estimate is None, out.reshape(-1))
    check_link_errors(receiver, out)
    return out


def check_link_errors(receiver: str, errors: FloatArray) -> None:
    """Raise `ValueError` unless the error rates that a receiver gave all lie from 0 to 1.

    Args:
        receiver: The receiver's name, for the message.
        errors: What its `link_error` gave, of any shape.
    """
    if not (valid := (errors >= 0) & (errors <= 1)).all():
        raise ValueError(
            f"receiver {receiver!r}: its link_error must lie from 0 to 1, and gave "
            f"{errors[~valid].flat[0]}"
        )


def detect(
    received: ComplexArray,
    estimate: ComplexArray,
    energy_per_antenna: float,
    modulation: str = "bpsk",
    receiver: str = "ml",
) -> IntArray:
    """Detect the bits that were sent, from received vectors y = g·H·x + n with n ~ CN(0, 1).

    Args:
        received: The complex vectors y, [..., symbol, antenna].
        estimate: The receiver's CSI, as square complex matrices [..., antenna, stream].
        energy_per_antenna: g², the linear SNR over the number of antennas M that a user has.
        modulation: "bpsk", "qpsk" or "16qam".
        receiver: The detector, such as "ml", "zf", "mmse" or "mmse-sic".

    Returns:
        Hard decisions of 0 or 1, [..., symbol, stream, bit].
    """
    hop = _hop(estimate, energy_per_antenna, modulation, xor=False)
    shape, leading = np.shape(received), np.shape(estimate)[:-2]
    if len(shape) < 2 or (shape[:-2], shape[-1]) != (leading, hop.streams):
        raise ValueError(f"received must have shape {(*leading, 'symbols', hop.streams)}: {shape}")
    words = np.empty((math.prod(leading), shape[-2]), np.uint32)
    signal = _flat("received", received).reshape(*words.shape, 2 * hop.streams)
    tables = RECEIVERS[choice("receiver", receiver, RECEIVERS)](hop)
    parts.decisions(tables, hop, _flat("estimate", estimate), signal, words)
    bits = hop.parts * hop.depth
    return ((words[..., None] >> np.arange(hop.streams * bits)) & 1).reshape(*shape, bits)


def _hop(channel: Array, energy: float, modulation: str, xor: bool) -> Hop:
    scheme, shape = MODULATIONS[choice("modulation", modulation, MODULATIONS)], np.shape(channel)
    most = min(SIDE // 2, sphere.MAX_BITS // scheme.bits)
    if len(shape) < 2 or shape[-1] != shape[-2] or not 1 <= shape[-1] <= most:
        raise ValueError(f"a channel must be square with 1 to {most} streams, found shape {shape}")
    if xor and shape[-1] % 2:
        raise ValueError(f"xor needs an even number of streams, found {shape[-1]}")
    if not 1e-12 <= energy <= 1e12:
        raise ValueError(f"energy_per_antenna must be from 1e-12 to 1e12, not {energy}")
    return scheme.hop(shape[-1], energy, xor)


def _flat(name: str, matrices: Array) -> FloatArray:
    if not (np.abs(matrices) < 1e10).all():
        raise ValueError(f"{name} has an entry that is NaN or above 1e10")
    values = np.array(matrices, np.complex64, order="C")
    return values.reshape(math.prod(values.shape[:-2]), math.prod(values.shape[-2:])).view(
        np.float32
    )
