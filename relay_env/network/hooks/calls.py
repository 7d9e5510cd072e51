"""Calls the mechanisms of one simulator in turn, and combines their answers."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.channels import Channels
from relay_env.channels.gains import ScaledChannels
from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.interface.batch import Batch, Queues, Turn, read_only
from relay_env.interface.declaration import Gain
from relay_env.interface.outcome import INFO_KEYS, HopsInfo, JointSlot, as_hops, blank_outcomes
from relay_env.network.actions import actions_of
from relay_env.network.buffers import Buffers
from relay_env.network.hooks.checks import Checked, Figures
from relay_env.network.hooks.queues import StoredQueues
from relay_env.scenarios import as_config
from relay_env.support.arrays import Array, ComplexArray, FloatArray, IntArray

# Keys that the compact view, Gymnasium and Stable-Baselines3 add to a step's info.
_TAKEN_INFO = {*INFO_KEYS, "physical_reward", "link", "redirected", "episode"}
_TAKEN_INFO |= {"final_obs", "final_info", "terminal_observation"}


class Hooks:
    """For each method, the mechanisms that define it."""

    def __init__(
        self,
        config: CoreConfig,
        buffers: Buffers,
        sources: Buffers,
        channels: Channels,
        scaled: ScaledChannels | None,
    ) -> None:
        declared, turn = config.declared, Turn()
        self.turn, self._actions = turn, actions_of(config)
        self.mechanisms = declared.new_mechanisms()
        queues: list[Queues] = [StoredQueues(buffers, turn, at_relays=True)]
        if sources.level.size:
            queues.append(StoredQueues(sources, turn, at_relays=False))
        views = partial(_unpacked, config, channels), partial(_snr, config, scaled or channels)
        self.batch = batch = Batch(as_config(config), queues, buffers.late_until, *views, turn)
        self.hops = self._actions.hops_of.shape[1]  # the most that a slot sends
        turn.hops, taken = blank_outcomes(self.hops * batch.rows), {*_TAKEN_INFO}
        taken |= {"hops"} if self.hops > 1 else set()
        checked, namesakes = [], Counter[str]()
        for mechanism, installed in zip(self.mechanisms, declared.checked, strict=True):
            said, shown = installed.declaration, declared.shown_by(installed)
            checked.append(Checked(mechanism, said, shown, batch, turn, namesakes[mechanism.name]))
            namesakes[mechanism.name] += 1
            for key in said.info:
                if key in taken or key.startswith("_"):
                    raise checked[-1].fault("info()", f"cannot use the key {key!r}, which is taken")

        def defining(method: str) -> list[Checked]:
            for_states = method in ("reset", "observe")  # those two make and show them
            return [
                e for e in checked if e.mechanism.defines(method) or (for_states and e.said.states)
            ]

        self.resets, self.gains, self.masks = map(defining, ("reset", "gain", "allows"))
        self.feedbacks = defining("feedback")
        self._told = layout.allocate(config, batch.rows * bool(self.feedbacks))
        self.observers, self.judges = defining("observe"), defining("counts")
        self.arrivals = [each for each in checked if each.said.source_queue_size]
        self.pilots = [each for each in checked if each.said.hears_pilots]
        self._infos = [each for each in checked if each.said.info]
        self.adds_info = bool(self._infos) or self.hops > 1
        self._joint_gains, end = list[tuple[slice, Checked]](), 0
        for each in checked:  # one that declares no joint action of its own scales them all
            start, end = end, end + len(each.said.joint)
            if each.mechanism.defines("joint_gain"):
                self._joint_gains.append((slice(start, end) if end > start else slice(None), each))
        self.afters, self.rewards, self.meters = map(defining, ("after", "reward", "figures"))
        self.read_slots = bool(self.judges or self.afters or self.rewards)
        self.read_slots |= bool(self.pilots or self._infos or self.meters)
        self._moves_several, self.has_met_whole_numbers = declared.moves_several, False
        self._always, self._one = np.ones(batch.rows, bool), np.ones(batch.rows, np.int64)
        self.no_terms = np.zeros(batch.rows)

    def blank_info(self, rows: int) -> dict[str, Array]:
        """What `info` adds before the first slot."""
        kinds = (item for each in self._infos for item in each.said.info.items())
        added: dict[str, Array] = {key: np.zeros(rows, kind) for key, kind in kinds}
        return added | self._hops_info(blank_outcomes(self.hops * rows), rows)

    def reset(self, episode: Episode) -> None:
        self.turn.slot, self.turn.keys, self.turn.counter = 0, episode.keys, episode.counter
        self.turn.hops = blank_outcomes(len(self.turn.hops))
        for each in self.resets:
            each.reset()

    def feedback(self, known: FloatArray) -> FloatArray:
        """What the scheduler is told of the `known` channels. Each gets the last one's answer."""
        reported = layout.unpack(self.batch.config, known)
        for each in self.feedbacks:
            reported = each.feedback(reported)
        self.turn.told = reported
        layout.pack(self.batch.config, reported, self._told)
        return self._told

    def gain(self) -> Gain:
        """The product of their factors, each a number or [row, link]."""
        gain = self.gains[0].gain()
        for each in self.gains[1:]:
            gain = Gain(*(ours * theirs for ours, theirs in zip(gain, each.gain(), strict=True)))
        return gain

    def joint_gains(self) -> Iterator[tuple[slice, Gain]]:
        """Each mechanism's factors, with the joint actions that they are for."""
        for actions, each in self._joint_gains:
            yield actions, each.joint_gain(len(self._actions.joint[actions]))

    def mask(self, valid: Array) -> None:
        """Clear the entries of `valid`, int8 [row, action], that a mechanism does not allow."""
        for each in self.masks:
            single = valid[:, : self._actions.single]
            single &= each.allows()[:, : self._actions.single]
            if self._actions.idle is None and not single.any(axis=1).all():
                raise each.fault("allows()", "leaves no action. Set idle=True")

    def slot_of(self, outcomes: Array) -> Array:
        """The read-only view of a slot's records that the mechanisms get."""
        slot = JointSlot.of(outcomes) if self.hops > 1 else outcomes[:]
        slot.setflags(False)  # type: ignore[call-arg]  # a keyword takes three times as long
        return slot

    def limits(self, slot: Array) -> tuple[Array, IntArray]:
        """Each [row and hop]: whether the hop counts, and the most groups that it then moves."""
        if self.hops == 1:
            return self._limits(slot)
        counts, most = self._always.repeat(self.hops), self._one.repeat(self.hops)
        for hop in range(self.hops):
            self.turn.hop, part = hop, slice(hop, None, self.hops)
            counts[part], most[part] = self._limits(read_only(self.turn.hops[part]))
        return counts, most

    def _limits(self, slot: Array) -> tuple[Array, IntArray]:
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
                    "no direct_gain_db, no joint actions, and not to keep 'hops'",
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
        total: Any = None
        for each in self.rewards:
            total = each.reward(slot) if total is None else total + each.reward(slot)
        return total  # type: ignore[no-any-return]

    def info(self, slot: Array) -> dict[str, Array]:
        added = {key: values for each in self._infos for key, values in each.info(slot).items()}
        return added | self._hops_info(self.turn.hops, self.batch.rows)

    def _hops_info(self, of_hops: Array, rows: int) -> dict[str, Array]:
        return {"hops": as_hops(of_hops, rows).view(HopsInfo).copy()} if self.hops > 1 else {}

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


def _snr(config: CoreConfig, channels: Channels | ScaledChannels) -> FloatArray:
    """[row, mode, cluster, relay], of links with one antenna."""
    rows = len(channels.true)
    out = np.empty((rows, config.modes, config.clusters, config.relays))
    for mode, part in enumerate(layout.views(config, channels.true)):
        squares = np.square(part.reshape(rows, 2, config.clusters, -1), dtype=float)
        out[:, mode] = squares[:, 0] + squares[:, 1]
    return np.asarray(out * (config.energy_per_antenna * config.energies[config.nominal_level]))
