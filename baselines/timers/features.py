"""What timer schemes and learned teams work out from the relays' own observations."""

import itertools
from typing import NamedTuple

import numpy as np

from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.network.actions import actions_of
from relay_env.network.observation import buffer_levels, source_levels
from relay_env.sampling.independent import independent_slots
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

QUANTILES = np.linspace(0, 1, 1025)


class Public(NamedTuple):
    """What every relay knows about all of them, and so agrees on."""

    levels: IntArray  # [row, relay, cluster]: the groups in the buffer of each link
    waiting: IntArray  # [row, 1, cluster]: those at the users. Saturated users count as 1
    holds: Array  # [row, relay]: whether it has a group to send
    links: IntArray  # [row, relay]: how many of its links the levels leave valid
    rank: IntArray  # [row, relay]: from 0, by the most groups held, and then by index

    @classmethod
    def of(cls, config: CoreConfig, local: Observation) -> "Public":
        rows, relays = local["action_mask"].shape[:2]
        levels = buffer_levels(config, {"buffer": local["buffer"][:, 0]})
        levels = levels.reshape(rows, config.clusters, -1).swapaxes(1, 2)
        levels = np.broadcast_to(levels, (rows, relays, config.clusters))
        waiting: IntArray = np.ones((rows, 1, config.clusters), np.int64)
        if (queued := source_levels(config, local)) is not None:
            waiting = queued[:, :1]
        held = levels.sum(axis=2)
        links = ((levels < config.depth) & (waiting > 0)).sum(axis=2) + (levels > 0).sum(axis=2)
        rank = np.empty((rows, relays), np.int64)
        order = np.argsort(-held, axis=1, kind="stable")
        rank[np.arange(rows)[:, None], order] = np.arange(relays)
        return cls(levels, waiting, held > 0, links, rank)


def public_keys(config: CoreConfig) -> tuple[str, ...]:
    """The keys that `Public` reads."""
    return ("buffer", "queue") if config.declared.source_queue_size else ("buffer",)


class Distances(NamedTuple):
    """The distribution of the links' minimum distances, from channels that no evaluation meets."""

    means: FloatArray  # [relay, own link]
    quantiles: FloatArray  # [mode, QUANTILES] of a distance over its own link's mean

    @classmethod
    def of(cls, config: CoreConfig) -> "Distances":
        def measure() -> list[list[float]]:
            batches = itertools.islice(independent_slots(config, ()), 128)
            drawn = np.concatenate(
                [batch["distance"][:, : actions_of(config).relayed] for batch in batches]
            )
            means = drawn.mean(axis=0, dtype=float) + 1e-30
            by_mode = (drawn / means).reshape(len(drawn), 2, -1).swapaxes(0, 1).reshape(2, -1)
            return [means.tolist(), np.quantile(by_mode, QUANTILES, axis=1).T.ravel().tolist()]

        config = config.replace(observation="csi")
        means, quantiles = cached("distances", config, measure, "links")
        return cls(np.reshape(means, (-1, config.relays)).T, np.reshape(quantiles, (2, -1)))

    def strength(self, distance: Array) -> FloatArray:
        """[row, relay, own link]: each distance over the mean of all links of its mode."""
        relays, links = self.means.shape
        of_mode = self.means.reshape(relays, 2, -1).mean(axis=(0, 2))
        return np.asarray(distance * np.repeat(1 / of_mode, links // 2).astype(np.float32))

    def below(self, distance: Array) -> FloatArray:
        """[row, relay, own link]: the probability that the same link is weaker in another slot."""
        by_mode = np.split(distance / self.means, 2, axis=2)
        pairs = zip(by_mode, self.quantiles, strict=True)
        return np.concatenate([np.interp(own, known, QUANTILES) for own, known in pairs], axis=2)
