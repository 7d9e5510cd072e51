"""Channel matrices as inputs of a network, in torch.

What a link can carry depends on H only through the Gram matrix HᴴH, which is the same for every
rotation of the receive antennas. A network that starts from it need not learn that.
"""

import torch
from torch import Tensor


def gram_features(channels: Tensor) -> Tensor:
    """Real [..., antenna, stream, re/im] to [..., stream²].

    The features are HᴴH's real part on and above the diagonal, and its imaginary part below.
    """
    *leading, antennas, streams, _ = channels.shape
    # With the matrices along the last axis, each step below is one long vector operation.
    entries = channels.reshape(-1, antennas * streams * 2).T.contiguous()
    real, imaginary = entries.view(antennas, streams, 2, -1).unbind(2)
    gram = entries.new_empty(streams, streams, entries.shape[1])
    for row in range(streams):
        a, b = real[:, row, None], imaginary[:, row, None]
        gram[row, row:] = torch.addcmul(a * real[:, row:], b, imaginary[:, row:]).sum(0)
        gram[row, :row] = torch.addcmul(a * imaginary[:, :row], b, real[:, :row], value=-1).sum(0)
    return gram.flatten(0, 1).T.reshape(*leading, streams**2)


def quadratic_forms(probes: Tensor) -> Tensor:
    """Weights [stream², probe] that turn `gram_features` into ‖H·probe‖².

    `probes` is [re/im, stream, probe].
    """
    real, imaginary = probes
    ones = probes.new_ones(len(real), len(real))
    upper, lower = (ones.triu() + ones.triu(1))[..., None], 2 * ones.tril(-1)[..., None]
    symmetric = real[:, None] * real + imaginary[:, None] * imaginary
    skew = imaginary[:, None] * real - real[:, None] * imaginary
    return torch.flatten(upper * symmetric + lower * skew, 0, 1)


def soft_maximum(values: Tensor, axis: int = -1) -> Tensor:
    """log Σ exp along an axis. Terms far below the largest are floored: denormals are slow."""
    largest = values.detach().amax(axis, keepdim=True)
    return (values - largest).clamp(min=-30).exp().sum(axis).log() + largest.squeeze(axis)
