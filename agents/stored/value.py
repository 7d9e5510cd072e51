"""Stored `value` and `csi` agents: what each option is worth beyond its link's expected reward.

Q(state, option) = link term + advantage(state, option) + value(state). The link term is read from
the observation. The rest is learned, by layers that treat all buffers alike, for any Z and N.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from agents.central.generalist import description
from agents.scaling import Scaling
from relay_env.core_config import CoreConfig
from relay_env.features.options import Options, options_of, quality_key
from relay_env.network.actions import BC, MA, actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import buffer_levels
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.sampling.reward_scale import LEAST_SPREAD, best_links, capped_spread, quality_scale
from relay_env.support.arrays import FloatArray, Observation

_PLACES = 3  # of a buffer's oldest groups, whose ages and chances are seen
FIGURES = (
    *("fill", "empty", "full", "backlog", "gain", "share", "unevenness"),
    *("ma", "bc", "ma_log", "bc_log", "ma_spread", "bc_spread"),
    *(f"{kind}_{place}" for kind in ("age", "intact") for place in range(_PLACES)),
    "last_chance",
)
GENERAL_FIGURES = 7 + 20  # the latter describe the network
_AT = {name: index for index, name in enumerate(FIGURES)}
_WORST = -8.0  # scaled link figures are clipped here


def observation_for(config: CoreConfig) -> str:
    return "features" if quality_key(config) == "link_reward" else "full"


def scaling_of(
    config: CoreConfig, predictor: Callable[[Observation], Observation] | None
) -> Scaling:
    """The unit is the spread of the best link's quality, or of its predicted error."""
    if predictor:
        network = config.replace(observation="csi")
        best = best_links(network, lambda batch: predictor(batch)["link_reward"], None).max(axis=2)
        spread = capped_spread(best.std(axis=0).mean(), np.median(best, axis=0).min())
        return Scaling.of_unit(max(spread + config.delay_weight, LEAST_SPREAD), best.mean())
    centre, unit = quality_scale(config, quality_key(config), typical=True)
    return Scaling.of_unit(
        max(unit, config.antennas / 4 * reward_of(config).counts_packets), centre
    )


class Features(NamedTuple):
    options: Options
    terms: FloatArray  # [row, mode, buffer]: each option's expected link term
    figures: FloatArray  # [row, buffer, figure]


class Encoder:
    """Turns observations into what the network takes."""

    def __init__(
        self,
        config: CoreConfig,
        scaling: Scaling,
        general: bool = False,
        predictor: Callable[[Observation], Observation] | None = None,
    ) -> None:
        """With a `predictor` of `link_reward`, it reads the raw CSI in place of link features."""
        self._network = description(config, scaling.reward_unit) if general else None
        self.config, self.scaling, self._predictor = config, scaling, predictor
        self._key = "link_reward" if predictor else quality_key(config)
        self._goodput, self._packets = (
            reward_of(config).counts_packets,
            config.users * config.antennas,
        )
        self.reads = (self._key, "intact") if self._goodput else (self._key,)
        if predictor:
            self.reads = "csi_ma", "csi_bc"
        self._has_shares = config.declared.shows("service")
        # Elsewhere this slot's links say nothing about what follows, and would only add noise.
        self._links_matter = bool(
            why_channels_have_memory(config) or self._goodput or config.declared.hops_can_fail
        )
        gains = config.gains_db.mean(axis=0).reshape(config.buffers, -1).mean(axis=1)
        self._gains = (gains - gains.mean()) / 2

    def __call__(self, batch: Observation) -> Features:
        config, scaling, age_limit = self.config, self.scaling, self.config.declared.age_limit
        if self._predictor:
            batch = self._predictor(batch)
            batch["distance"] = np.zeros_like(batch["link_reward"])  # it would only break ties
        options, rows = options_of(config, batch, self._key), len(batch["buffer"])
        figures = np.zeros((rows, config.buffers, len(FIGURES)), np.float32)

        def show(name: str, values: FloatArray) -> None:
            figures[:, :, _AT[name]] = values

        fill, levels = 2 * batch["buffer"] - 1, buffer_levels(config, batch)
        show("fill", fill)
        show("empty", levels == 0)
        show("full", levels == config.depth)
        show("backlog", 2 * fill.mean(axis=1, keepdims=True))
        show("gain", self._gains)
        if self._has_shares:
            shares = batch["service"] * config.clusters - 1
            show("share", 3 * shares.repeat(config.buffers // config.clusters, axis=1).clip(max=2))
            show("unevenness", 3 * np.sqrt((shares**2).mean(axis=1, keepdims=True)))
        if self._links_matter:
            scaled = (options.quality - scaling.link_centre) / scaling.link_unit
            links = (
                actions_of(config).by_buffer(batch[self._key]) - scaling.link_centre
            ) / scaling.link_unit
            costs = np.maximum(2 - links, 0.05)  # fading may bring the runners-up to the front
            ratios = costs.min(axis=3, keepdims=True) / costs
            for mode, name in ((MA, "ma"), (BC, "bc")):
                show(name, scaled[:, mode].clip(_WORST / 2, 2) / 2)
                show(f"{name}_log", 1 - np.log(np.maximum(2 - scaled[:, mode], 0.05)).clip(max=6))
                show(f"{name}_spread", np.log(ratios[:, mode].sum(axis=2)) * 2 - 1.5)
        terms = options.quality
        for place in range(min(_PLACES, config.depth) if age_limit or self._goodput else 0):
            if age_limit:
                show(f"age_{place}", 2 * batch["age"][:, place :: config.depth] / age_limit)
            if self._goodput:
                show(
                    f"intact_{place}",
                    4 * (batch["intact"][:, place :: config.depth] - 0.8) * (levels > place),
                )
        if age_limit:
            show("last_chance", batch["age"][:, :: config.depth] == age_limit)
        if self._goodput:
            chance = batch["intact"][:, :: config.depth]
            terms = np.stack([terms[:, MA], terms[:, BC] * chance], 1)
            terms += np.stack(
                [np.full_like(chance, -self._packets / 2), self._packets * (0.5 - chance)], 1
            )
        if self._network is not None:  # it takes the places of what plain networks lack
            own = levels / 2 - 1, levels == 1, levels.mean(axis=1, keepdims=True) - 1.0
            figures = np.pad(figures[..., :4], ((0, 0), (0, 0), (0, GENERAL_FIGURES - 4)))
            figures[..., 4:7], figures[..., 7:] = (
                np.stack(np.broadcast_arrays(*own), 2),
                self._network,
            )
        return Features(options, terms, figures)


class ValueNetwork(nn.Module):
    """[row, buffer, figure] to advantages [row, mode, buffer]."""

    def __init__(self, width: int, general: bool = False) -> None:
        super().__init__()
        figures = GENERAL_FIGURES if general else len(FIGURES)
        self.first = nn.Linear(figures, width)
        self.own, self.others = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.last = nn.Linear(width, 3)
        self.direct = nn.Linear(figures, 3, bias=False)

    def forward(self, figures: Tensor) -> Tensor:
        hidden = nn.functional.silu(self.first(figures))
        hidden = nn.functional.silu(self.own(hidden) + self.others(hidden.mean(1, keepdim=True)))
        out: Tensor = self.last(hidden) + self.direct(figures)
        return out[..., :2].transpose(1, 2)
