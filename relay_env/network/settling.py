"""A first guess at the warm-up. `relay_env.measure.settling` tests whether it was enough."""

import math

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config import Config
from relay_env.network.buffers import PRELOADED, held
from relay_env.network.mechanism import Assumption, hops_can_fail, in_the_way
from relay_env.network.remembered import cached
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray

_MOST_PILOT_WORK, _MOST_DOUBLINGS = 2**27, 8  # slots × links
PRELOADED_GROUPS = "the groups that the buffers started with"
BACKLOGS = "the backlog", PRELOADED_GROUPS, "the fill of the buffers"


def backlogs(simulator: Simulator) -> FloatArray:
    """[row, 3]: the groups of the run's own, those that it started with, and Σ level²."""
    stores, buffers = simulator.batch.stores.values(), simulator.buffers
    preloaded = (held(buffers) & (buffers.born == PRELOADED)).sum(axis=(1, 2))
    own = sum(store.level.sum(axis=1) for store in stores) - preloaded
    return np.column_stack(
        [own, preloaded, (buffers.level**2).sum(axis=1) / simulator.config.depth]
    ).astype(float)


def has_changed(change: FloatArray, sure: float) -> Array:
    spread = change.std(axis=0, ddof=1) + 0.5 / len(change) ** 0.5
    margin = sure * (1 + 4 / len(change))  # roughly Student's
    return np.asarray(np.abs(change.mean(axis=0)) > margin * spread / len(change) ** 0.5)


def mixing_slots(config: Config) -> int:
    """Slots for the first groups to leave and the levels, a random walk, to forget the start."""
    turns = 6 * config.depth + 1.25 * (config.depth + 1) ** 2
    fading = 1 / max(config.doppler, 0.01) if config.doppler is not None else 0
    memory = 4 * config.fairness_window if config.fairness_weight else 0
    slots = 50 + config.buffers * turns + 8 * (config.coherence_slots + fading) + memory
    return 2 * math.ceil(slots / 2)


def default_warmup(config: Config) -> int:
    """`mixing_slots` if every slot moves a group. Otherwise as long as a pilot run takes to settle.

    The pilot takes the best valid link, whatever is being scored, so that runs stay paired.
    """
    if config.trace is not None or not (
        hops_can_fail(config) or in_the_way(config, [Assumption.MASKS])
    ):
        return mixing_slots(config)
    network = config.replace(observation="csi", delay_weight=0, energy_weight=0)
    return int(cached("warm-up", network, lambda: _pilot(network)))


def _pilot(config: Config) -> int:
    rows = max(min(12_800 // config.links, 128, 2**28 // config.bytes_per_row), 4)
    simulator, slots = Simulator(config, rows, reads=(), bits=False), mixing_slots(config)
    batch = simulator.reset(Episode(replica_keys(0, rows), Domain.CALIBRATION))
    before = None
    for stop in (slots // 4 * 2, *(slots << step for step in range(_MOST_DOUBLINGS + 1))):
        if stop * rows * config.links > _MOST_PILOT_WORK:
            break
        while simulator.slot < stop:
            simulator.transmit(((1 + batch["distance"]) * batch["action_mask"]).argmax(axis=1))
            batch = simulator.next_slot()
        now = backlogs(simulator)
        if before is not None and not has_changed(now - before, 2.5).any():
            break
        before = now
    return max(stop, slots)
