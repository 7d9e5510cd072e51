"""One small network for every link and buffer, so that an agent runs on any Z and N.

A linear score ranks the links of each (mode, buffer). The top link's figures and the buffer's state
then pass through layers that also see the mean over all buffers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.scaling import KNEE, Scaling
from relay_env import Config

MASKED = -1e9
_LINK_FIGURES = 3
_AGES = 3  # of a buffer's oldest groups, where there is a deadline
_BUFFER_FIGURES = 2 * (_LINK_FIGURES + 1) + 3 + _AGES + 1


class Ranking(NamedTuple):
    scores: Tensor  # [row, mode, buffer, link]
    buffers: Tensor  # [row, buffer, figure]
    valid: Tensor  # [row, mode, buffer, link]


class BufferLayers(nn.Module):
    """[row, buffer, figure] to [row, buffer, output], alike for every order of the buffers."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Linear(_BUFFER_FIGURES, width)
        self.own, self.others = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.last = nn.Linear(width, outputs)
        self.direct = nn.Linear(_BUFFER_FIGURES, outputs, bias=False)
        for layer in (self.last, self.direct):
            nn.init.zeros_(layer.weight)

    def forward(self, buffers: Tensor) -> Tensor:
        hidden = nn.functional.silu(self.first(buffers))
        hidden = nn.functional.silu(self.own(hidden) + self.others(hidden.mean(1, keepdim=True)))
        output: Tensor = self.last(hidden) + self.direct(buffers)
        return output


class SharedNetwork(nn.Module):
    """A preference for each action and a value for the state. No shape depends on Z or N."""

    def __init__(self, config: Config, scaling: Scaling, width: int) -> None:
        super().__init__()
        self.config, self.scaling = config, scaling
        self.link_weights = nn.Parameter(torch.zeros(2, _LINK_FIGURES))
        self.actor, self.critic = BufferLayers(width, 2), BufferLayers(width, 1)

    def rank(self, observation: Mapping[str, Tensor]) -> Ranking:
        config = self.config
        rows = len(observation["buffer"])
        shape = rows, 2, config.buffers, config.links // config.buffers
        figures = self._link_figures(observation, shape)
        weights = 4 * self.link_weights.T[..., None, None]
        scores = figures[0] * weights[0] + figures[1] * weights[1] + figures[2] * weights[2]
        top = scores.detach().argmax(3, keepdim=True)
        links = [figure.gather(3, top)[..., 0] for figure in figures] + [figures[1].mean(3)]
        links[2] = links[2].clamp(-1, 1) * 2

        fill = observation["buffer"]
        ages = torch.zeros(rows, _AGES, config.buffers)
        if config.deadline:
            oldest = observation["age"].reshape(rows, config.buffers, -1)[..., :_AGES]
            ages[:, : oldest.shape[2]] = 2 * oldest.transpose(1, 2) / config.deadline
        service = torch.zeros_like(fill)
        if "service" in observation:
            share = 2 * (observation["service"] * config.clusters - 1).clamp(max=3)
            service = share.repeat_interleave(config.buffers // config.clusters, dim=1)
        state = torch.stack(
            [2 * fill - 1, (fill == 0).float(), (fill == 1).float(), service], dim=1
        )
        buffers = torch.cat([*links, state, ages], dim=1).transpose(1, 2).contiguous()
        return Ranking(scores, buffers, observation["action_mask"].reshape(shape) > 0)

    def _link_figures(
        self, observation: Mapping[str, Tensor], shape: tuple[int, ...]
    ) -> list[Tensor]:
        """Per link: the link term (an error's logarithm), the distance, and the term as it is."""
        scaling = self.scaling
        term = (observation["link_reward"].reshape(shape) - scaling.link_centre) / scaling.link_unit
        compressed = -torch.log((1 - term).clamp(1e-3, 1e12)) / 2 if scaling.link_is_error else term
        term = term.clamp(-1e12, 1e12)
        size = term.abs()
        softened = size.clamp(max=KNEE) + KNEE / 4 * torch.log((size / KNEE).clamp(min=1))
        distance = torch.zeros_like(term)
        if "distance" in observation:
            centre = torch.tensor(scaling.log_distance)[:, None, None]
            distance = 2 * (torch.log(observation["distance"].reshape(shape) + 1e-30) - centre)
        return [compressed, distance.clamp(-8, 8), torch.copysign(softened, term) / 8]

    def preferences(self, ranking: Ranking, soft: bool) -> Tensor:
        """[row, action]. A buffer's links share its preference if `soft`; else the top has it."""
        scores = ranking.scores
        within = scores - (
            scores.logsumexp(3, keepdim=True) if soft else scores.amax(3, keepdim=True)
        )
        between: Tensor = 4 * self.actor(ranking.buffers).transpose(1, 2)[..., None]
        return torch.where(ranking.valid, between + within, MASKED).flatten(1)

    def value(self, ranking: Ranking) -> Tensor:
        """[row, 1]."""
        value: Tensor = 10 * self.critic(ranking.buffers).mean(1)
        return value
