"""The two published timer schemes. Both pick the strongest link, as Max-Link does."""

import numpy as np

from baselines.population import Population
from baselines.timers.base import TimerScheme
from baselines.timers.features import Distances, Public, public_keys
from relay_env.config_cache import cached
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.validation import whole_number


class InverseTimers(TimerScheme):
    """Each relay's timer is `scale` over the gain of its strongest valid link (Bletsas et al.).

    The gain is the link's minimum distance over the mean of its mode. The timer is rounded down to
    a mini-slot, and a relay whose timer would pass the last one is silent.

    Args:
        config: The network: a `Config`, an id or an environment.
        minislots: The number of timer values.
        scale: In mini-slots. By default it is tuned on validation channels.
    """

    def __init__(
        self, config: ConfigLike, minislots: int | None = None, scale: float | None = None
    ) -> None:
        super().__init__(config, minislots, ["distance"])
        if scale is not None and not 0 < scale < np.inf:
            raise ValueError(f"scale must be a positive number, not {scale!r}")
        self._distances = Distances.of(self.config)
        name = f"scale of inverse timers for {self.minislots} mini-slots"
        self.scale: float | FloatArray = scale or cached(name, self.config, self._best_scale)

    def _best_scale(self) -> float:
        scales = self.minislots * 2 ** np.linspace(-3, 3, 32)[:, None]
        population = Population(self, 8)
        return float(scales[np.argmax(sum(population.rewards(scales, run) for run in range(3))), 0])

    def use_by_row(self, points: FloatArray, candidate: IntArray) -> None:
        """For tuning, give each environment of a batch the `scale` at `points[candidate]`."""
        self.scale = points[candidate]

    def choose(self, local: Observation) -> IntArray:
        gains = self._distances.strength(local["distance"]) * self.valid_links(local)
        return self.action(self.scale / np.maximum(gains.max(axis=2), 1e-30), gains.argmax(axis=2))


def optimal_intervals(relays: int, minislots: int) -> tuple[FloatArray, float]:
    """The timers of Shah, Mehta and Yim, for relays with independent metrics of one distribution.

    Returns:
        α [mini-slot], the share of the metric's distribution that each timer takes, from the top
        down; and the probability that exactly one relay has the earliest timer.
    """
    n, intervals, success = whole_number("relays", relays, 1, 10**6), np.empty(0), 0.0
    for _ in range(minislots):
        first = (1 - success) / (n - success) if n > 1 else 1.0
        intervals = np.concatenate([[first], (1 - first) * intervals])
        success = n * first * (1 - first) ** (n - 1) + (1 - first) ** n * success
    return intervals, success


class OptimalTimers(TimerScheme):
    """The timers that make a single winner most likely in one slot (Shah, Mehta and Yim).

    A relay's metric is the quantile of its strongest valid link. It takes the first timer j at
    which α_0 + … + α_j passes the probability that a rival's metric beats its own. The rivals are
    the relays that the public buffer levels leave a valid link, and the α are for their number.

    Args:
        config: The network: a `Config`, an id or an environment.
        minislots: The number of timer values.
    """

    def __init__(self, config: ConfigLike, minislots: int | None = None) -> None:
        super().__init__(config, minislots, ["distance", *public_keys(core_config(config))])
        self._distances = Distances.of(self.config)
        counts = [1, *range(1, self.config.relays + 1)]
        self._ends = np.cumsum([optimal_intervals(n, self.minislots)[0] for n in counts], axis=1)

    def choose(self, local: Observation) -> IntArray:
        valid = self.valid_links(local)
        below = np.where(valid, self._distances.below(local["distance"]), -1)
        metric, links = below.max(axis=2).clip(min=0), Public.of(self.config, local).links
        contenders = (links > 0).sum(axis=1)
        beaten = np.zeros(metric.shape)  # a rival with n valid links is below with metric**n
        for count in np.unique(links[links > 0]):
            share = (links == count).sum(axis=1) / np.maximum(contenders, 1)
            beaten += share[:, None] * (1 - metric**count)
        ends = self._ends[contenders]
        return self.action((ends[:, None] <= beaten[..., None]).sum(axis=2), below.argmax(axis=2))
