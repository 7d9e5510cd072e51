"""Q on one network: an offer, the states that follow, and their values."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.central.afterstates import Afterstates
from agents.central.generalist import description, warn_beyond_its_range
from agents.central.link_model import LinkModel
from agents.central.offer import HandedOffer, Offer
from agents.central.values import ValueNetwork
from agents.inputs import Inputs
from agents.record import Record
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import without_onlookers
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.launcher import Launcher
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import buffer_levels
from relay_env.sampling.reward_scale import RewardScale
from relay_env.simulator import Simulator
from relay_env.support.arrays import FloatArray, IntArray, Observation

_TABLE = 2**16  # the most states × items that are valued at once
_CALLS = Launcher(1).calls


class Look(NamedTuple):
    """What the agent makes of a slot. The row is the last axis, and all is in units."""

    offer: Offer  # in the reward's own units
    figures: FloatArray  # [figure, item, row]
    value: FloatArray  # [row]: of the first effect
    worth: FloatArray  # [action, row]: Q less that value, or −∞ where the action is masked


class Critic:
    """That of an agent's record, on its own network or on another.

    Attributes:
        links: The `csi` agent's `LinkModel`, or None.
        unit: That of the values.
        reads: The keys of an observation that it needs.
    """

    def __init__(self, about: Record, config: CoreConfig) -> None:
        assert about.inputs
        settings, self.unit = about.settings, _unit(about, config)
        self._width, self.links, self._described = settings.width, None, None
        if settings.agent == "csi":
            self.links = LinkModel(config, about.inputs, max(settings.width // 2, 2), self.unit)
        self._offer = self.links or HandedOffer(config)
        self.config = config.replace(observation=self._offer.observation)
        needed = about.inputs.columns if self.links else about.inputs.keys
        for key in {*needed} - {each.key for each in self._offer.shown}:
            raise ValueError(f"this agent reads {key!r}, which this network does not show")
        if config.declared.source_queue_size and "queue" not in about.inputs.keys:
            raise ValueError("this agent was trained without source queues, and cannot see them")
        self._reads_links = about.inputs.links
        self.after = Afterstates(config, about.inputs, self._offer.shown)
        self.reads = tuple(dict.fromkeys(["action_mask", *self._offer.reads, *self.after.reads]))
        self._earned = (self.after.earned / self.unit).astype(np.float32)[:, None]
        if settings.random_networks:
            self._described = description(config, self.unit)[:, None, None]
            warn_beyond_its_range(config, about.config)

    def new_network(self) -> ValueNetwork:
        simulator = Simulator(self.config, 1, 1, self.reads, bits=False)
        batch = simulator.reset(Episode(replica_keys(0, 1), Domain.CALIBRATION))
        return ValueNetwork(len(self._figures(batch, self._offer(batch))), self._width)

    def _figures(self, batch: Observation, offer: Offer) -> FloatArray:
        figures = self.after.figures(batch, offer, self.unit)
        if self._described is None:
            return figures
        shape = len(self._described), *figures.shape[1:]
        return np.concatenate([figures, np.broadcast_to(self._described, shape)])

    def _values(self, network: ValueNetwork, figures: FloatArray) -> FloatArray:
        """[effect, row]: V of the state that follows, and what its deliveries earn."""
        after, terms = self.after, network.terms(figures)
        sums = np.empty((len(terms), len(after.changes), terms.shape[2]), np.float32)
        _CALLS[_sum_terms](after.places, after.place_of, after.changes, terms, sums)
        return np.asarray(network.of_sums(sums, after.places)[0] + self._earned)

    def _worth(self, values: FloatArray, batch: Observation, offer: Offer) -> FloatArray:
        # Differences of V can be far smaller than V, and the hops' pay smaller still.
        following = (values - values[0])[self.after.effects.of.T]
        chances = self.after.chances(batch, offer)
        worth = following[-1] if chances is None else (chances * following).sum(axis=0)
        return np.asarray(worth + offer.pay * (1 / np.float64(self.unit)))

    def look(self, network: ValueNetwork, batch: Observation) -> Look:
        figures = self._figures(batch, offer := self._offer(batch))
        worth = self._worth(values := self._values(network, figures), batch, offer)
        return Look(offer, figures, values[0], np.where(batch["action_mask"].T, worth, -np.inf))

    def scorer(self, network: ValueNetwork) -> Callable[[Observation], FloatArray]:
        """From a batch to `Look.worth`, unmasked, for a network that learns no more.

        Where V reads only the occupancies, and they have few states, all are valued at once.
        """
        config, table = self.config, None
        is_plain = self.after.reads == ("buffer",) and not self._reads_links
        if is_plain and (config.depth + 1) ** config.buffers * len(self.after.place_of) <= _TABLE:
            levels = np.indices((config.depth + 1,) * config.buffers)
            states = {"buffer": levels.reshape(config.buffers, -1).T / config.depth}
            table = self._values(network, self._figures(states, Offer(np.empty(0), None)))
        return partial(self._scores, network, table)

    def _scores(self, network: ValueNetwork, table: Any, batch: Observation) -> FloatArray:
        offer = self._offer(batch)
        if table is None:
            return self._worth(self._values(network, self._figures(batch, offer)), batch, offer)
        levels = tuple(buffer_levels(self.config, batch).T)
        states = np.ravel_multi_index(levels, (self.config.depth + 1,) * len(levels), "clip")
        return self._worth(table.take(states, axis=1), batch, offer)


@Kernel
def _sum_terms(
    _start: int,
    _stop: int,
    places: int,
    place_of: IntArray,
    changes: IntArray,
    terms: FloatArray,
    out: FloatArray,
) -> None:
    """From `terms` [unit, item, row] to each effect's sum over the places, [unit, effect, row]."""
    units, items, rows = terms.shape
    for unit in range(units):
        for first in range(0, rows, simd.LANES):
            start, left, present = unit * items * rows + first, rows - first, simd.floats(0)
            for place in range(places):
                present = present + simd.load_first(terms, start + place * rows, left)
            for effect in range(len(changes)):
                total = present
                for index in range(changes.shape[1]):
                    change = changes[effect, index]
                    new = simd.load_first(terms, start + change * rows, left)
                    total = total + (
                        new - simd.load_first(terms, start + place_of[change] * rows, left)
                    )
                simd.store_first(out, (unit * len(changes) + effect) * rows + first, total, left)


def inputs_for(kind: str, config: CoreConfig) -> Inputs:
    return Inputs.on(config, config.declared.shown if kind == "csi" else HandedOffer(config).shown)


def is_on_another_network(about: Record, config: CoreConfig) -> bool:
    trained = about.config
    here = config if trained.mechanisms else without_onlookers(config)
    return here.replace(observation=trained.observation) != trained


def keeps_its_unit(about: Record) -> bool:
    """Whether it has learned the worth of a delay or of fairness, which no SNR makes smaller."""
    has_charges = about.config.delay_weight or about.config.declared_without_import.reward_scale
    return bool(has_charges and not about.settings.random_networks)


def _unit(about: Record, config: CoreConfig) -> float:
    """On another network, values follow the size of the links' rewards, but a delivery's stays."""
    unit = about.scaling.reward_unit
    if reward_of(config).by_success or not is_on_another_network(about, config):
        return unit
    return max(RewardScale.of(config).unit, unit * keeps_its_unit(about))
