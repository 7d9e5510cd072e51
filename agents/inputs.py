"""What the V of `agents.central` reads beside the queues. It is stored with the agent."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, acts, kept_by
from relay_env.interface.shown import Shown
from relay_env.sampling.channel_memory import why_slots_are_dependent
from relay_env.simulator import Simulator
from relay_env.support.validation import Settings


class Inputs(Settings):
    """An input that cannot matter would only add noise, so each is there only where it can."""

    columns: tuple[str, ...]  # the keys that mechanisms show
    keys: tuple[str, ...]  # those of them that may outlast the slot
    ages: bool  # of the oldest groups
    links: bool  # how good this slot's links are, where channels last
    marks: bool  # which places have just sent or received, since a mechanism may react to that
    hops: bool  # and through which relay, at which level
    codes: bool  # that tell the places apart, where they may differ in ways that nothing shows

    @classmethod
    def on(cls, config: CoreConfig, shown: Sequence[Shown]) -> Self:
        said = config.declared
        listed = [each for each in said.checked if each.recipe.call and acts(each)]
        remembering = [each for each in listed if Assumption.LEVELS not in kept_by(each)]
        reacting = [e for e in listed if any(map(e.mechanism.defines, ("after", "reward")))]
        links = bool(why_slots_are_dependent(config) or said.hears_pilots)
        keys = tuple(each.key for each in shown if each.scope != "link" or links or remembering)
        hops = bool(reacting or said.hears_pilots or any(each.scope == "relay" for each in shown))
        return cls(
            columns=tuple(each.key for each in shown),
            keys=keys,
            ages=bool(said.age_limit) or any(not each.declaration.states for each in remembering),
            links=links,
            marks=hops or any(not key.startswith("queue") for key in keys),
            hops=hops,
            codes=bool(listed or np.ptp(config.gains_db) or _has_unequal_loads(config)),
        )


def _has_unequal_loads(config: CoreConfig) -> bool:
    if not config.declared.source_queue_size:
        return False
    simulator = Simulator(config, 1, reads=(), bits=False)
    simulator.reset(Episode(replica_keys(0, 1), Domain.CALIBRATION))
    return bool(np.ptp(simulator.hooks.arrivals[0].arrivals()))


def codes_of(indices: np.ndarray, count: int = 4) -> list[np.ndarray]:
    """A few numbers of order 1 for each index, which tell any number of them apart."""
    return [np.cos(1.3 * turn * (indices + 0.5)) / 2 for turn in range(1, count + 1)]
