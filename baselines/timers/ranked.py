"""Timers from a relay's public rank and its own links, with tuned parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from baselines import population
from baselines.timers.base import TimerScheme
from baselines.timers.features import Distances, Public, public_keys
from relay_env.config_cache import cached
from relay_env.interface.assumptions import without_onlookers
from relay_env.network.observation import optional_keys
from relay_env.sampling.task import check_can_optimise
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.validation import unknown


class Parameters(NamedTuple):
    """The defaults are turns by rank alone, among links that will succeed."""

    # A link's score. The relay contends with its best link, if that scores above 0.
    success: Any = 4.0
    strength: Any = 0.0
    uplink: Any = -2.0
    uplink_level: Any = -1.0
    uplink_queue: Any = 0.1
    downlink: Any = -1.0
    downlink_level: Any = 0.0
    # The relay's turn, from 0 to 1: the share of the contenders that rank before it.
    log_holder_weight: Any = 0.7  # how many contenders a relay that holds a group counts as
    log_most_contenders: Any = 1.0  # for each mini-slot. Those ranked after them have no turn
    log_exponent: Any = -0.2  # below 0, the early timers go to fewer relays than the late ones
    # Its timer, as a share of the mini-slots, is a weighted sum.
    offset: Any = 0.0
    turn: Any = 1.0
    weak_link: Any = 0.0  # on exp(−score)
    holders_uplink: Any = 0.5  # on an uplink of a relay that ranks early for what it holds


BY_STRENGTH = Parameters(2, 2, -3.5, -0.5, 0.1, -3.5, 0.5, 0, 3, 0, 0, 0.1, 1, 0)


class RankedTimers(TimerScheme):
    """A tuned baseline for any network: relays take turns by their public rank and their links.

    A relay scores its links by their probability of success, their strength, the buffer's
    occupancy and the queue, and contends with the best one if that scores above 0. Its timer grows
    with the share of contenders that rank before it, and falls with that score. Relays rank by the
    groups (blocks of M packets) that they hold, and then by index.

    Args:
        config: The network: a `Config`, an id or an environment.
        minislots: The number of timer values.
        parameters: By name. Without them, CMA-ES tunes all on validation channels, which takes
            about a minute and is cached.
    """

    def __init__(
        self,
        config: ConfigLike,
        minislots: int | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        network = core_config(config)
        reads = ["distance", *public_keys(network)]
        if "link_success" in optional_keys(network.replace(observation="full")):
            reads.append("link_success")
        super().__init__(config, minislots, reads)
        self._distances, self.parameters = Distances.of(self.config), Parameters()
        parameters = self._tuned() if parameters is None else parameters
        for name in parameters.keys() - set(Parameters._fields):
            raise ValueError(unknown("parameter", name, Parameters._fields))
        self.parameters = Parameters(**parameters)

    def _tuned(self) -> dict[str, float]:
        check_can_optimise(self.config)
        task = without_onlookers(self.config).replace(observation="csi")
        if stored := population.stored_parameters(type(self), task, self.minislots):
            return stored
        name = f"parameters of ranked timers for {self.minislots} mini-slots"
        runs = min(max(200 // task.actions, 2), 12)
        others = [BY_STRENGTH._asdict()]
        return dict(cached(name, task, lambda: population.search(self, runs=runs, others=others)))

    def tunable(self) -> list[str]:
        """The names of the parameters."""
        return list(Parameters._fields)

    def named_numbers(self) -> dict[str, float]:
        """The parameters by name."""
        return self.parameters._asdict()

    def use_by_row(self, points: FloatArray, candidate: IntArray) -> None:
        """For tuning, give each environment of a batch the parameters at `points[candidate]`."""
        self.parameters = Parameters(*points[candidate].T.astype(np.float32)[..., None])

    def choose(self, local: Observation) -> IntArray:
        p, public = self.parameters, Public.of(self.config, local)
        scores = self._scores(local, public)
        link, score = scores.argmax(axis=0), scores.max(axis=0)

        weights = (public.links > 0) * np.where(public.holds, np.exp(p.log_holder_weight), 1)
        rows = np.arange(len(weights))[:, None]
        in_order = np.empty_like(weights)
        in_order[rows, public.rank] = weights
        up_to = in_order.cumsum(axis=1)
        most = np.minimum(up_to[:, -1:], self.minislots * np.exp(p.log_most_contenders))
        turn = (up_to[rows, public.rank] - weights * 0.75).clip(min=0) / np.maximum(most, 1e-9)

        late = p.offset + p.turn * turn ** np.exp(np.clip(p.log_exponent, -3, 2))
        late += p.weak_link * np.exp(-score.clip(min=0))
        late += p.holders_uplink * (public.holds & (link < self.config.clusters))
        return self.action(np.where(score > 0, late, 1) * self.minislots, link)

    def _scores(self, local: Observation, public: Public) -> FloatArray:
        """[own link, row, relay], which is −inf where the link is masked."""
        p, clusters = self.parameters, self.config.clusters

        def by_link(values: Any) -> Any:
            return np.ascontiguousarray(np.moveaxis(values, 2, 0), np.float32)

        scores = p.strength * by_link(self._distances.strength(local["distance"]))
        scores += p.success * (
            by_link(local["link_success"]) if "link_success" in self.reads else 1
        )
        levels, waiting = by_link(public.levels), by_link(public.waiting)
        scores[:clusters] += p.uplink + p.uplink_level * levels + p.uplink_queue * waiting
        scores[clusters:] += p.downlink + p.downlink_level * levels
        return np.where(by_link(self.valid_links(local)), scores, -np.inf)
