"""Independent draws of a network's links, and the cache of what is computed from them."""

import itertools
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config import Config
from relay_env.network.options import options_of
from relay_env.network.simulator import Simulator
from relay_env.support import plugins
from relay_env.support.arrays import Observation
from relay_env.support.cache import remembered
from relay_env.support.storage import file_digest, source_digest
from relay_env.support.threads import thread_count

_ROOT = Path(__file__).parents[3]
_LINKS_AT_ONCE = 25_600
LEAST_SPREAD = 1e-30  # what `quality_scale` gives where the link errors underflow
_SCALE_BATCHES = 16


def independent_slots(config: Config, reads: Collection[str] | None) -> Iterator[Observation]:
    """Batches of observations without end, from a fixed seed that no evaluation shares."""
    config = config.replace(buffer_size=config.antennas, packet_symbols=1)
    rows = max(1, min(256, _LINKS_AT_ONCE // config.links))
    simulator, keys = Simulator(config, rows, thread_count(None), reads), replica_keys(0, rows)
    for number in itertools.count():
        yield simulator.reset(Episode(keys, Domain.CALIBRATION, number))


def code_digest(*packages: str) -> str:
    """A hash of the source of `relay_env` and of the named packages beside it."""
    return source_digest(*(_ROOT / name for name in ("relay_env", *packages)))


def cached(name: str, config: Config, compute: Callable[[], Any]) -> Any:
    """`compute()`, kept on disk for this config and this version of the code."""
    if plugins.is_reference(config.channel_model) or plugins.is_reference(config.reward):
        return compute()  # a user's code can change without our knowing
    trace = config.trace and file_digest(Path(config.trace).expanduser())
    return remembered([name, code_digest("baselines"), trace, config.changes()], compute)


def quality_scale(config: Config, key: str, typical: bool = False) -> tuple[float, float]:
    """The mean and the spread of the best link's quality, over both modes.

    At high SNR rare fades make up the spread. `typical` caps it at the worse mode's median error.
    """

    def measure() -> list[float]:
        batches = itertools.islice(independent_slots(links, (key,)), _SCALE_BATCHES)
        best = np.concatenate([options_of(links, b, key).quality.max(axis=2) for b in batches])
        spread, median = best.std(axis=0, dtype=float).mean(), np.median(best, axis=0).min()
        return [float(best.mean(dtype=float)), float(spread), float(median)]

    links = config.replace(observation="full", delay_weight=0, fairness_weight=0)
    centre, spread, median = cached(f"scale of {key}", links, measure)
    if typical and median < 0:
        spread = min(spread, max(-median, spread / 1e4))  # a fade in such units must fit a float32
    return centre, max(spread + config.delay_weight + config.fairness_weight / 20, LEAST_SPREAD)
