"""A first guess at the warm-up. `relay_env.measure.settling` tests whether it was enough."""

import math

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, all_keep
from relay_env.network.buffers import PRELOADED, held
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray

_MOST_TRIAL_WORK, _MOST_DOUBLINGS = 2**27, 8  # slots × links
PRELOADED_GROUPS = "the groups that the buffers started with"
BACKLOGS = "the backlog", PRELOADED_GROUPS, "the fill of the buffers"


def backlogs(simulator: Simulator) -> FloatArray:
    """[row, 3]: the groups of the run's own, those that it started with, and Σ level²."""
    stores, buffers = (simulator.buffers, simulator.sources), simulator.buffers
    preloaded = (held(buffers) & (buffers.born == PRELOADED)).sum(axis=(1, 2))
    own = sum(store.level.sum(axis=1) for store in stores) - preloaded
    return np.column_stack(
        [own, preloaded, (buffers.level**2).sum(axis=1) / simulator.config.depth]
    ).astype(float)


def has_changed(change: FloatArray, sure: float) -> Array:
    spread = change.std(axis=0, ddof=1) + 0.5 / len(change) ** 0.5
    margin = sure * (1 + 4 / len(change))  # roughly Student's
    return np.asarray(np.abs(change.mean(axis=0)) > margin * spread / len(change) ** 0.5)


def mixing_slots(config: CoreConfig) -> int:
    """Slots for the first groups to leave and the levels, a random walk, to forget the start."""
    turns = 6 * config.depth + 1.25 * (config.depth + 1) ** 2
    fading = 1 / max(config.doppler, 0.01) if config.doppler is not None else 0
    memory = config.declared.memory
    slots = 50 + config.buffers * turns + 8 * (config.coherence_slots + fading) + memory
    return 2 * math.ceil(slots / 2)


def default_warmup(config: CoreConfig) -> int:
    """`mixing_slots` if every slot moves a group. Otherwise as long as a trial run takes to settle.

    The trial takes the best valid link, whatever is being scored, so that runs stay paired.
    """
    always_moves = not config.declared.hops_can_fail and all_keep(config, Assumption.MASKS)
    if config.trace is not None or (always_moves and not config.has_direct_links):
        return mixing_slots(config)
    network, name = config.replace(observation="csi"), f"warm-up from {mixing_slots(config)}"
    return int(cached(name, network, lambda: _trial_run(network), "queues"))


def _trial_run(config: CoreConfig) -> int:
    rows = max(min(12_800 // config.links, 128, 2**28 // config.bytes_per_row), 4)
    simulator, slots = Simulator(config, rows, reads=(), bits=False), mixing_slots(config)
    batch = simulator.reset(Episode(replica_keys(0, rows), Domain.CALIBRATION))
    before = None
    for stop in (slots // 4 * 2, *(slots << step for step in range(_MOST_DOUBLINGS + 1))):
        if stop * rows * config.links > _MOST_TRIAL_WORK:
            break
        while simulator.slot < stop:
            batch = simulator.step(simulator.actions.strongest(batch))[0]
        now = backlogs(simulator)
        if before is not None and not has_changed(now - before, 2.5).any():
            break
        before = now
    return max(stop, slots)
