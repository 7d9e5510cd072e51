import numpy as np
import pytest
import torch

from agents.value.network import FIGURES, Features, ValueNetwork, worth_of


@pytest.mark.parametrize(("width", "buffers"), [(1, 1), (32, 5), (33, 2), (100, 50)])
def test_the_kernel_computes_what_torch_does(width, buffers):
    rng, network = np.random.default_rng(width), ValueNetwork(width)
    with torch.no_grad():
        for tensor in network.parameters():
            tensor.copy_(torch.from_numpy(rng.normal(0, 0.4, tensor.shape)))
        figures = rng.normal(size=(7, buffers, len(FIGURES))).astype(np.float32)
        figures[..., ::3] = 0
        advantages, values = network(torch.from_numpy(figures))
    terms = rng.normal(size=(7, 2, buffers))
    worth, value = worth_of(network.frozen(), Features(None, terms, figures), 0.5)
    np.testing.assert_allclose(worth, 2 * terms + advantages.numpy(), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(value, values.numpy(), rtol=1e-4, atol=1e-3)
