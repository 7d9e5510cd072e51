"""The two products of the `links` network that span every link, each with its gradient.

In torch each would build an array of features times links for every row, and that took a third of
the training. These kernels sum as they go. The row of the batch is the last axis throughout.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from relay_env import kernel


def link_scores(links: Tensor, of_buffers: Tensor, of_relays: Tensor) -> Tensor:
    """[level, mode, cluster, relay, row]: each link's features, weighted, plus a constant.

    `links` is [feature, level, mode, cluster, relay, row]. A weight is the sum of the buffer's
    [1 + feature, 1, mode, cluster, 1 or relay, row] and the relay's [1 + feature, 1, mode, 1,
    relay, row], of which the first is the constant. No gradient reaches `links`.
    """
    scores: Tensor = _LinkScores.apply(links, of_buffers, of_relays)  # type: ignore[no-untyped-call]
    return scores


def pooled_over_clusters(sent: Tensor, weights: Tensor) -> Tensor:
    """[feature, relay, row]: twice the mean over clusters of `sent` times `weights`.

    `sent` is [feature, cluster, 1 or relay, row], and `weights` [cluster, relay, row] get no
    gradient.
    """
    pooled: Tensor = _Pooled.apply(sent, weights)  # type: ignore[no-untyped-call]
    return pooled


def _arrays(*tensors: Tensor) -> list[Any]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


class _LinkScores(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, links: Tensor, of_buffers: Tensor, of_relays: Tensor) -> Tensor:
        context.links, context.shapes = links, (of_buffers.shape, of_relays.shape)
        scores = torch.empty(links.shape[1:])
        _score(*_arrays(links, of_buffers, of_relays, scores))
        return scores

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        of_buffers, of_relays = map(torch.zeros, context.shapes)
        _score_gradient(*_arrays(context.links, *gradients, of_buffers, of_relays))
        return None, of_buffers, of_relays


class _Pooled(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, sent: Tensor, weights: Tensor) -> Tensor:
        context.weights, context.shape = weights, sent.shape
        pooled = torch.zeros(len(sent), *weights.shape[1:])
        _pool(*_arrays(sent, weights, pooled), False)
        return pooled

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        of_sent = torch.zeros(context.shape)
        _pool(*_arrays(of_sent, context.weights, *gradients), True)
        return of_sent, None


@kernel
def _score(links: Any, of_buffers: Any, of_relays: Any, scores: Any) -> None:
    for level, mode, cluster, relay in np.ndindex(scores.shape[:4]):
        place, out = min(relay, of_buffers.shape[4] - 1), scores[level, mode, cluster, relay]
        for feature in range(len(of_buffers)):
            first = of_buffers[feature, 0, mode, cluster, place]
            second = of_relays[feature, 0, mode, 0, relay]
            if feature == 0:
                for row in range(len(out)):
                    out[row] = first[row] + second[row]
            else:
                values = links[feature - 1, level, mode, cluster, relay]
                for row in range(len(out)):
                    out[row] += (first[row] + second[row]) * values[row]


@kernel
def _score_gradient(links: Any, gradient: Any, of_buffers: Any, of_relays: Any) -> None:
    for feature in range(len(of_buffers)):
        for level, mode, cluster, relay in np.ndindex(gradient.shape[:4]):
            first = of_buffers[feature, 0, mode, cluster, min(relay, of_buffers.shape[4] - 1)]
            second = of_relays[feature, 0, mode, 0, relay]
            given = gradient[level, mode, cluster, relay]
            values = links[max(feature - 1, 0), level, mode, cluster, relay]
            for row in range(len(given)):
                part = given[row] * values[row] if feature else given[row]
                first[row] += part
                second[row] += part


@kernel
def _pool(sent: Any, weights: Any, pooled: Any, backward: bool) -> None:
    """Adds to `pooled`, or `backward` from its gradient to that of `sent`."""
    share = np.float32(2 / len(weights))
    for feature in range(len(sent)):
        for cluster, relay in np.ndindex(weights.shape[:2]):
            one = sent[feature, cluster, min(relay, sent.shape[2] - 1)]
            other, weight = pooled[feature, relay], weights[cluster, relay]
            source, target = (other, one) if backward else (one, other)
            for row in range(len(target)):
                target[row] += share * weight[row] * source[row]
