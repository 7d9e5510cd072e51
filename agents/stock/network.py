"""One small network for every link and buffer, so that an agent runs on any Z and N.

A linear score ranks the links of each (mode, buffer). The top link's figures and the buffer's state
then pass through layers that also see the mean over all buffers.
"""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from agents.scaling import KNEE, Scaling
from agents.stock.scored_policy import MASKED
from relay_env.core_config import CoreConfig
from relay_env.network.actions import actions_of
from relay_env.support.arrays import IntArray


class LinkFigures(NamedTuple):
    compressed: Tensor  # the link term, or its logarithm if it is an error
    distance: Tensor  # its logarithm
    term: Tensor  # the link term as it is, softly limited


_LINK_FIGURES = len(LinkFigures._fields)
_MODE_FIGURES = _LINK_FIGURES + 1  # the top link's, and the mean distance of the buffer's links
_STATE_FIGURES = 4  # fill, empty, full, service
_AGES = 3  # of a buffer's oldest groups, where there is a deadline
_BUFFER_FIGURES = 2 * _MODE_FIGURES + _STATE_FIGURES + _AGES

# Stored agents depend on these. Gains let weights of order 1 reach the range that an output needs.
_SCORE_GAIN, _PREFERENCE_GAIN, _VALUE_GAIN = 4, 4, 10
_INPUT_GAIN = 2  # brings a figure of spread ½ to a spread of 1
_TERM_UNIT = 8  # scaled link terms that make one unit of input
_MOST_DISTANCE, _MOST_SERVICE = 8, 3  # inputs are clipped to these
_LEAST_RATIO, _MOST_RATIO = 1e-3, 1e12  # of a link's error to the typical one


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

    def __init__(self, config: CoreConfig, scaling: Scaling, width: int) -> None:
        super().__init__()
        self.config, self.scaling = config, scaling
        self.link_weights = nn.Parameter(torch.zeros(2, _LINK_FIGURES))
        self.actor, self.critic = BufferLayers(width, 2), BufferLayers(width, 1)

    def rank(self, observation: Mapping[str, Tensor]) -> Ranking:
        config = self.config
        rows = len(observation["buffer"])
        figures = self._link_figures(observation)
        weights = _SCORE_GAIN * self.link_weights.T[..., None, None]
        parts = [figure * weight for figure, weight in zip(figures, weights, strict=True)]
        scores = sum(parts[1:], parts[0])
        top = scores.detach().argmax(3, keepdim=True)
        best = LinkFigures(*(figure.gather(3, top)[..., 0] for figure in figures))
        links = [
            *best._replace(term=best.term.clamp(-1, 1) * _INPUT_GAIN),
            figures.distance.mean(3),
        ]

        fill = observation["buffer"]
        ages = fill.new_zeros(rows, _AGES, config.buffers)
        if age_limit := config.declared.age_limit:
            oldest = observation["age"].reshape(rows, config.buffers, -1)[..., :_AGES]
            ages[:, : oldest.shape[2]] = _INPUT_GAIN * oldest.transpose(1, 2) / age_limit
        service = torch.zeros_like(fill)
        if "service" in observation:
            share = _INPUT_GAIN * (observation["service"] * config.clusters - 1).clamp(
                max=_MOST_SERVICE
            )
            service = share.repeat_interleave(config.buffers // config.clusters, dim=1)
        state = torch.stack(
            [2 * fill - 1, (fill == 0).float(), (fill == 1).float(), service], dim=1
        )
        buffers = torch.cat([*links, state, ages], dim=1).transpose(1, 2).contiguous()
        return Ranking(scores, buffers, self._by_buffer(observation["action_mask"]) > 0)

    def _by_buffer(self, per_action: Tensor) -> Tensor:
        """[row, mode, buffer, power level and link]."""
        return per_action[:, self._ways]

    def _link_figures(self, observation: Mapping[str, Tensor]) -> LinkFigures:
        scaling = self.scaling
        term = (
            self._by_buffer(observation["link_reward"]) - scaling.link_centre
        ) / scaling.link_unit
        ratio = (1 - term).clamp(_LEAST_RATIO, _MOST_RATIO)
        compressed = -torch.log(ratio) / 2 if scaling.link_is_error else term
        term = term.clamp(-_MOST_RATIO, _MOST_RATIO)
        size = term.abs()
        softened = size.clamp(max=KNEE) + KNEE / 4 * torch.log((size / KNEE).clamp(min=1))
        distance = torch.zeros_like(term)
        if "distance" in observation:
            centre = term.new_tensor(scaling.log_distance)[:, None, None]
            distance = _INPUT_GAIN * (
                torch.log(self._by_buffer(observation["distance"]) + 1e-30) - centre
            )
        distance = distance.clamp(-_MOST_DISTANCE, _MOST_DISTANCE)
        return LinkFigures(compressed, distance, torch.copysign(softened, term) / _TERM_UNIT)

    def preferences(self, ranking: Ranking, soft: bool) -> Tensor:
        """[row, action]. A buffer's links share its preference if `soft`; else the top has it."""
        scores = ranking.scores
        within = scores - (
            scores.logsumexp(3, keepdim=True) if soft else scores.amax(3, keepdim=True)
        )
        between: Tensor = _PREFERENCE_GAIN * self.actor(ranking.buffers).transpose(1, 2)[..., None]
        ways = torch.where(ranking.valid, between + within, MASKED)
        return ways.flatten(1)[:, self._ways.ravel().argsort()]

    @property
    def _ways(self) -> IntArray:
        return actions_of(self.config).ways

    def value(self, ranking: Ranking) -> Tensor:
        """[row, 1]."""
        value: Tensor = _VALUE_GAIN * self.critic(ranking.buffers).mean(1)
        return value
