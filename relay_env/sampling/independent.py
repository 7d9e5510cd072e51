"""Independent draws of a network's links."""

import itertools
from collections.abc import Collection, Iterator

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.simulator import Simulator
from relay_env.support.arrays import Observation
from relay_env.support.threads import thread_count

_LINKS_AT_ONCE = 25_600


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
    rows = max(1, min(256, _LINKS_AT_ONCE // config.links, 2**31 // config.bytes_per_row))
    simulator, keys = Simulator(config, rows, thread_count(None), reads), replica_keys(0, rows)
    for number in itertools.count():
        yield simulator.reset(Episode(keys, Domain.CALIBRATION, number)), simulator
