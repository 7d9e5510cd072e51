"""A few figures of each channel matrix that no rotation of the receive antennas changes."""

import numpy as np

from relay_env.support.arrays import ComplexArray, FloatArray

SPECTRUM = 8  # four for each of two receivers


def spectrum_of(channels: ComplexArray) -> FloatArray:
    """Complex [row, link, receiver, antenna, stream] to [figure, link, row].

    The figures are the arithmetic, geometric and harmonic mean of the eigenvalues of ĤᴴĤ, and the
    least power that a stream has apart from the others. The receiver with less of that comes first.
    """
    columns = channels.transpose(4, 3, 2, 1, 0).copy()
    streams, power = len(columns), _squares(columns).sum(axis=1).mean(axis=0)
    # Gram–Schmidt, which also keeps how each remainder is made of the streams.
    shares = np.zeros((streams, streams, *power.shape), columns.dtype)
    shares[range(streams), range(streams)] = 1
    volume, inverse = np.ones_like(power), np.zeros((streams, *power.shape), power.dtype)
    for stream, (column, share) in enumerate(zip(columns, shares, strict=True)):
        left = _squares(column).sum(axis=0) + np.float32(1e-6) * power + np.float32(1e-20)
        volume *= left ** np.float32(1 / streams)
        inverse += _squares(share) / left  # the diagonal of (ĤᴴĤ)⁻¹
        for later in range(stream + 1, streams):
            overlap = (column.conj() * columns[later]).sum(axis=0) / left
            columns[later] -= overlap * column
            shares[later, : stream + 1] -= overlap * share[: stream + 1]
    figures = np.array([power, volume, 1 / inverse.mean(axis=0), 1 / inverse.max(axis=0)])
    ends = figures[:, 0], figures[:, -1]
    is_weaker = ends[0][-1] <= ends[1][-1]
    return np.concatenate([np.where(is_weaker, *ends), np.where(is_weaker, *ends[::-1])])


def _squares(values: ComplexArray) -> FloatArray:
    return np.asarray(np.square(values.real) + np.square(values.imag))
