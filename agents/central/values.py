"""V, the value of a state in units of the reward."""

from typing import Any

import torch
from torch import Tensor, nn

from agents.central.layers import Dense, joined


class ValueNetwork(nn.Module):
    """One small network for each place, a sum over the places, and another network.

    It takes tensors or arrays. Beside V it gives its slope in a control variate.
    """

    gain: Tensor  # lets weights of order 1 reach the range of the values

    def __init__(self, figures: int, width: int) -> None:
        super().__init__()
        self.first, self.second = Dense(figures, width, True), Dense(width, width, True)
        self.term, self.direct = Dense(width, 1 + width, False), Dense(figures, 1, False)
        self.last = Dense(width, 2, False)
        self.register_buffer("gain", torch.ones(()))
        nn.init.uniform_(self.term.weight[1:], -(width**-0.5), width**-0.5)

    def terms(self, figures: Any) -> Any:
        """[figure, item, row] to [1 + width, item, row]: a term of V, and the last's inputs."""
        terms = self.term(self.second(self.first(figures)))
        terms[:1] += self.direct(figures)
        return terms

    def of_sums(self, sums: Any, places: int) -> Any:
        """From the sum of the places' terms to [V | that slope, ..., row]."""
        out = self.last(sums[1:], places**-0.5)
        return self.gain.item() * joined([sums[:1] + out[:1] * places**0.5, out[1:]])

    def forward(self, figures: Any) -> Any:
        """For states whose figures are [figure, place, row]."""
        return self.of_sums(self.terms(figures).sum(1), figures.shape[1])
