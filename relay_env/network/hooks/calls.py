"""Calls the mechanisms of one simulator in turn, and combines their answers."""

from collections import Counter
from functools import partial

import numpy as np

from relay_env.channels import layout
from relay_env.channels.estimates import Channels
from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.interface.batch import Batch, Queues, Turn
from relay_env.interface.declaration import Gain
from relay_env.network.actions import actions_of
from relay_env.network.buffers import Buffers
from relay_env.network.hooks.checks import Checked, Figures
from relay_env.network.hooks.queues import StoredQueues
from relay_env.network.outcome import OUTCOME
from relay_env.scenarios import as_config
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray

# Keys that the compact view, Gymnasium and Stable-Baselines3 add to a step's info.
_TAKEN_INFO = {*(OUTCOME.names or ()), "physical_reward", "link", "redirected", "episode"}
_TAKEN_INFO |= {"final_obs", "final_info", "terminal_observation"}


class Hooks:
    """For each method, the mechanisms that define it."""

    def __init__(
        self, config: CoreConfig, buffers: Buffers, sources: Buffers, channels: Channels
    ) -> None:
        declared, turn = config.declared, Turn()
        self.turn, self._actions = turn, actions_of(config)
        self.mechanisms = declared.new_mechanisms()
        queues: list[Queues] = [StoredQueues(buffers, turn, at_relays=True)]
        if sources.level.size:
            queues.append(StoredQueues(sources, turn, at_relays=False))
        unpack = partial(_unpacked, config, channels)
        self.batch = batch = Batch(as_config(config), queues, buffers.late_until, unpack, turn)
        checked, namesakes = [], Counter[str]()
        for mechanism, installed in zip(self.mechanisms, declared.checked, strict=True):
            said, shown = installed.declaration, declared.shown_by(installed)
            checked.append(Checked(mechanism, said, shown, batch, turn, namesakes[mechanism.name]))
            namesakes[mechanism.name] += 1
            for key in said.info:
                if key in _TAKEN_INFO or key.startswith("_"):
                    raise checked[-1].fault("info()", f"cannot use the key {key!r}, which is taken")

        def defining(method: str) -> list[Checked]:
            return [each for each in checked if each.mechanism.defines(method)]

        self.resets, self.gains, self.masks = map(defining, ("reset", "gain", "allows"))
        self.observers, self.judges = defining("observe"), defining("counts")
        self.arrivals = [each for each in checked if each.said.source_queue_size]
        self.pilots = [each for each in checked if each.said.hears_pilots]
        self.infos = [each for each in checked if each.said.info]
        self.afters, self.rewards, self.meters = map(defining, ("after", "reward", "figures"))
        self.read_slots = bool(self.judges or self.afters or self.rewards)
        self.read_slots |= bool(self.pilots or self.infos or self.meters)
        self._moves_several, self.has_met_whole_numbers = declared.moves_several, False
        self._always, self._one = np.ones(batch.rows, bool), np.ones(batch.rows, np.int64)
        self.no_limits, self.no_terms = (self._always, self._one), np.zeros(batch.rows)

    def blank_info(self, rows: int) -> dict[str, Array]:
        """What `info` adds before the first slot."""
        return {
            k: np.zeros(rows, kind) for each in self.infos for k, kind in each.said.info.items()
        }

    def reset(self, episode: Episode) -> None:
        self.turn.slot, self.turn.keys, self.turn.counter = 0, episode.keys, episode.counter
        for each in self.resets:
            each.reset()

    def gain(self) -> Gain:
        """The product of their factors, each a number or [row, link]."""
        gain = self.gains[0].gain()
        for each in self.gains[1:]:
            gain = Gain(*(ours * theirs for ours, theirs in zip(gain, each.gain(), strict=True)))
        return gain

    def mask(self, valid: Array) -> None:
        """Clear the entries of `valid`, int8 [row, action], that a mechanism does not allow."""
        for each in self.masks:
            valid[:, : self._actions.sending] &= each.allows()
            if self._actions.idle is None and not valid.any(axis=1).all():
                raise each.fault("allows()", "leaves no action. Set idle=True")

    def limits(self, slot: Array) -> tuple[Array, IntArray]:
        """Each [row]: whether the hop counts, and the most groups that it then moves."""
        counts, most = self._always, self._one
        for each in self.judges:
            answer = each.counts(slot)
            if answer.dtype.kind == "b":
                counts = answer if counts is self._always else counts & answer
                continue
            self.has_met_whole_numbers = True
            if not self._moves_several and answer.max() > 1:
                raise each.fault(
                    "counts()",
                    f"gave {answer.max()}. To move more than one group it needs packets='ideal', "
                    "no direct_gain_db, and not to keep 'hops'",
                )
            most = answer if most is self._one else np.minimum(most, answer)
        return counts, most

    def after(self, slot: Array, outcomes: Array) -> None:
        """`slot` is the read-only view of `outcomes`, in which any dropped groups are counted."""
        self.turn.outcomes = outcomes
        try:
            for each in self.afters:
                each.after(slot)
        finally:
            self.turn.outcomes = None

    def reward(self, slot: Array) -> FloatArray:
        """[row]: the sum of their terms."""
        total = self.rewards[0].reward(slot)
        for each in self.rewards[1:]:
            total = total + each.reward(slot)
        return total

    def info(self, slot: Array) -> dict[str, Array]:
        return {key: values for each in self.infos for key, values in each.info(slot).items()}

    def figures(self, slot: Array) -> Figures:
        figures: Figures = {}
        for each in self.meters:
            added = each.figures(slot)
            for name in added.keys() & figures.keys():
                raise ValueError(f"two mechanisms have a metric called {name!r}")
            figures |= added
        return figures


def _unpacked(
    config: CoreConfig, channels: Channels, true: bool
) -> tuple[ComplexArray, ComplexArray]:
    return layout.unpack(config, channels.true if true else channels.estimate)
