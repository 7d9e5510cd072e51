"""Independent draws of a network's channels, and the cache of what is computed from them."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import relay_env
from relay_env import Config, plugins
from relay_env.arrays import Observation
from relay_env.seeding import Domain, Episode, replica_keys
from relay_env.simulator import Simulator
from relay_env.storage import file_digest, remembered, source_digest
from relay_env.threads import thread_count


def independent_slots(config: Config, reads: tuple[str, ...]) -> Iterator[Observation]:
    """Batches of observations without end, from a fixed seed that no evaluation shares."""
    config = config.replace(buffer_size=config.antennas, packet_symbols=1)
    rows = max(1, min(256, 25_600 // config.links))
    simulator, keys = Simulator(config, rows, thread_count(None), reads), replica_keys(0, rows)
    for number in itertools.count():
        yield simulator.reset(Episode(keys, Domain.CALIBRATION, number))


def cached(name: str, config: Config, compute: Callable[[], Any]) -> Any:
    """`compute()`, kept on disk for this config and this version of the code."""
    if plugins.is_reference(config.channel_model):
        return compute()  # a user's code can change without our knowing
    code = source_digest(Path(__file__).parent, Path(relay_env.__file__).parent)
    trace = config.trace and file_digest(Path(config.trace).expanduser())
    return remembered([name, code, trace, config.changes()], compute)
