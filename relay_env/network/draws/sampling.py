"""Independent draws of a network's links, and their scale."""

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.network.prediction.options import options_of
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import Observation
from relay_env.support.threads import thread_count

_LINKS_AT_ONCE = 25_600
LEAST_SPREAD = 1e-30  # what `quality_scale` gives where the link errors underflow
_SCALE_BATCHES = 16


def independent_slots(config: CoreConfig, reads: Collection[str] | None) -> Iterator[Observation]:
    """Batches of observations without end, from a fixed seed that no evaluation shares."""
    return (observation for observation, _ in independent_starts(config, reads))


def independent_starts(
    config: CoreConfig, reads: Collection[str] | None, whole_packets: bool = False
) -> Iterator[tuple[Observation, Simulator]]:
    """Batches of first observations without end, each with its simulator.

    Packets have one symbol where their length does not matter, unless `whole_packets`.
    """
    symbols = config.packet_symbols if whole_packets or config.declared.detects_errors else 1
    config = config.replace(buffer_size=config.antennas, packet_symbols=symbols)
    rows = max(1, min(256, _LINKS_AT_ONCE // config.links))
    simulator, keys = Simulator(config, rows, thread_count(None), reads), replica_keys(0, rows)
    for number in itertools.count():
        yield simulator.reset(Episode(keys, Domain.CALIBRATION, number)), simulator


def capped_spread(spread: float, median_reward: float) -> float:
    """At most the median error rate, but large enough that a fade in such units fits a float32."""
    return min(spread, max(-median_reward, spread / 1e4))


def quality_scale(config: CoreConfig, key: str, typical: bool = False) -> tuple[float, float]:
    """The mean and the spread of the best link's quality, over both modes.

    At high SNR rare fades make up the spread. `typical` caps it at the worse mode's median error.
    """

    def measure() -> list[float]:
        batches = itertools.islice(independent_slots(links, (key,)), _SCALE_BATCHES)
        best = np.concatenate([options_of(links, b, key).quality.max(axis=2) for b in batches])
        spread, median = best.std(axis=0, dtype=float).mean(), np.median(best, axis=0).min()
        return [float(best.mean(dtype=float)), float(spread), float(median)]

    kind = "features" if key == "link_reward" else "full"
    links = config.replace(observation=kind)
    centre, spread, median = cached(f"scale of {key}", links, measure, "links")
    if typical and median < 0:
        spread = capped_spread(spread, median)
    return centre, max(spread + config.delay_weight + config.declared.reward_scale, LEAST_SPREAD)
