"""The kernels of the `links` network against the same products in plain torch."""

import pytest
import torch

from agents.links.products import link_scores, pooled_over_clusters


def assert_alike(ours, plain, inputs):
    weights = torch.randn(plain.shape)
    torch.testing.assert_close(ours, plain)
    gradients = [torch.autograd.grad((out * weights).sum(), inputs) for out in (ours, plain)]
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("buffers_of_a_cluster", [1, 4])
def test_the_values_and_the_gradients_are_torchs(buffers_of_a_cluster):
    torch.manual_seed(0)
    links = torch.randn(5, 2, 2, 3, 4, 19)
    of_buffers = torch.randn(6, 1, 2, 3, buffers_of_a_cluster, 19, requires_grad=True)
    of_relays = torch.randn(6, 1, 2, 1, 4, 19, requires_grad=True)
    weights = of_buffers + of_relays
    plain = weights[0] + (weights[1:] * links).sum(0)
    assert_alike(link_scores(links, of_buffers, of_relays), plain, [of_buffers, of_relays])

    sent = torch.randn(7, 3, buffers_of_a_cluster, 19, requires_grad=True)
    plain = 2 * (sent * links[0, 0, 1]).mean(1)
    assert_alike(pooled_over_clusters(sent, links[0, 0, 1]), plain, [sent])
