"""The states that an action can lead to, as inputs of V.

V is a sum over *places*: the buffers, and where they matter the users and the relays. An
effect of an action changes only the few places that its hops touch. So V needs the figures of each
place as it is, and of each *change* to a place, and never those of a whole following state.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np

from agents.central.offer import Offer, movable, row_last
from agents.inputs import Inputs, codes_of
from baselines.solver.states import Effects
from relay_env.core_config import CoreConfig
from relay_env.interface.declaration import UNBOUNDED
from relay_env.interface.shown import Shown
from relay_env.network.actions import BC, DIRECT, MA, actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import buffer_levels
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_AGES = 3  # of a buffer's oldest groups
_USUAL_AGE = 10  # where no deadline gives one
_NONE = -1


@dataclass
class _Change:
    """What an effect does to one place."""

    place: int
    entering: int = 0  # groups
    leaving: int = 0
    taken: int = 0  # the groups that leave its users
    uplinks: int = 0  # the hops that touch it, where V reads them
    downlinks: int = 0
    level: int = 0


class Afterstates:
    """Those of one network. An *item* is a place as it is, or a change. The places come first.

    Attributes:
        places: The number of places.
        place_of: Each item's place, [item].
        effects: The `Effects` of the actions.
        changes: Each effect's items, [effect, change]. Short lists end in place 0 as it is.
        earned: What the reward pays for each effect's deliveries, [effect].
        reads: The keys of an observation that it needs.
    """

    def __init__(self, config: CoreConfig, inputs: Inputs, shown: Sequence[Shown]) -> None:
        self._config, self._inputs, self._table = config, inputs, actions_of(config)
        self._shown = [each for key in inputs.keys for each in shown if each.key == key]
        self.reads = ("buffer", *["age"] * inputs.ages, *inputs.keys)
        self.effects = Effects.on(config, by_action=inputs.hops)
        self._list_places()
        self._list_changes()
        self._fixed = np.array(self._fixed_figures(), np.float32)[..., None]
        modes = np.append(self._table.mode, MA)[self._table.hops_of[self.effects.action]]
        packets = config.users * config.antennas * reward_of(config).counts_packets
        self.earned = packets * (self.effects.groups * (modes != MA)).sum(axis=1)

    def _list_places(self) -> None:
        """A hop touches its buffer, its users and its relay. One place may stand for several."""
        config, table, self.places = self._config, self._table, self._config.buffers
        users, relays = table.cluster, np.full(table.hops, _NONE)
        if config.buffer_sharing == "relay":
            has_place = config.has_direct_links or config.declared.source_queue_size
            users = self.places + users if has_place else relays
            self.places += config.clusters * bool(has_place)
        elif self._inputs.hops:
            relays = np.where(table.mode == DIRECT, _NONE, self.places + table.relay)
            self.places += config.relays
        self._touched = np.array([table.buffer, np.where(table.mode == BC, _NONE, users), relays])
        # [in | out, place, hop]: the single hops at the default level that touch each place.
        hops = table.by_default
        touches = (self._touched[:, None, hops] == np.arange(self.places)[:, None]).any(axis=0)
        is_out = table.mode[hops] == BC
        self._hops_of = hops[_listed(np.vstack([touches & ~is_out, touches & is_out]))]
        self._hops_of = self._hops_of.reshape(2, self.places, -1)

    def _list_changes(self) -> None:
        table, effects, inputs = self._table, self.effects, self._inputs
        listed = {astuple(_Change(place)): place for place in range(self.places)}
        found = []
        for hops, groups in zip(table.hops_of[effects.action], effects.groups, strict=True):
            changed: dict[int, _Change] = {}
            for hop, moved in zip(hops[hops < table.hops], groups.tolist(), strict=False):
                buffer, users, _ = touched = self._touched[:, hop].tolist()
                for place in sorted({*touched} - {_NONE}):
                    change = changed.setdefault(place, _Change(place))
                    through = moved if place == buffer or place != users else 0
                    if table.mode[hop] == BC:
                        change.leaving += through
                        change.downlinks += inputs.marks
                    else:
                        change.entering += through
                        change.uplinks += inputs.marks
                    change.taken += moved * (place == users)
                    change.level = int(table.level[hop]) * inputs.hops
            found.append([listed.setdefault(astuple(c), len(listed)) for c in changed.values()])
        most = max(map(len, found))
        self.changes = np.array([each + [0] * (most - len(each)) for each in found])
        self.place_of, self._in, self._out, self._taken, *self._sent, self._level = np.array(
            [*listed]
        ).T.copy()
        self._is_buffer = self.place_of < self._config.buffers

    def _fixed_figures(self) -> list[Array]:
        """Each [item]."""
        config, table, inputs = self._config, self._table, self._inputs
        gains = np.append(config.gains_db - config.gains_db.mean(), np.zeros(config.clusters))
        gains = gains[table.link[self._hops_of]].mean(axis=2) / 4
        fixed = [self._is_buffer, *gains[:, self.place_of], *codes_of(self.place_of) * inputs.codes]
        if inputs.marks:
            fixed += [*self._sent, np.maximum(self._in, self._taken) ** 0.5, self._out**0.5]
        for _, _, values in table.levels.axes if inputs.hops else ():
            scaled = (np.array(values) - np.mean(values)) / np.std(values)
            fixed.append(scaled[self._level] * sum(self._sent))
        return fixed

    def figures(self, batch: Observation, offer: Offer, unit: float) -> FloatArray:
        """[figure, item, row]. `unit` is that of the reward."""
        config, is_buffer = self._config, self._is_buffer[:, None]
        buffer = self.place_of * self._is_buffer
        levels = row_last(buffer_levels(config, batch))[buffer]
        levels += (self._in - self._out)[:, None].astype(np.float32)
        parts = [4 / config.depth * levels - 2, levels <= 0, levels == 1, levels >= config.depth]
        if self._inputs.ages:
            ages = row_last(batch["age"]) / np.float32(config.declared.age_limit or _USUAL_AGE)
            for rank in range(_AGES):
                place = (self._out + rank).clip(max=config.depth - 1)
                age = ages[buffer * config.depth + place] * (levels > rank)
                parts += [2 * age.clip(max=2), *([age == 1, age > 1] if rank == 0 else [])]
            sent = ages[buffer * config.depth] * (self._out > 0)[:, None]
            parts += [sent.clip(max=2), sent > 1]
        parts = [part * is_buffer for part in parts]
        for each in self._shown:
            parts += self._of_key(each, batch)
        if self._inputs.links:
            parts += [part[self.place_of] for part in self._of_links(offer, unit)]
        out = np.empty((len(self._fixed) + len(parts), *levels.shape), np.float32)
        out[: len(self._fixed)] = self._fixed
        for place, part in zip(out[len(self._fixed) :], parts, strict=True):
            place[...] = part
        return out

    def _of_key(self, shown: Shown, batch: Observation) -> list[Array]:
        """Each [item, row]: a key that a mechanism shows, and how near it is to its ends."""
        table, values = self._table, row_last(batch[shown.key])
        if shown.scope == "link":
            scaled = shown.scaled(values)[table.link[self._hops_of].clip(max=len(values) - 1)]
            pooled = scaled.mean(axis=2), scaled.min(axis=2), scaled.max(axis=2)
            return [part[self.place_of] for each in pooled for part in each]
        is_buffer = self._is_buffer[: self.places, None]  # a downlink is never a direct link
        hops = np.where(is_buffer, self._hops_of[BC], self._hops_of[MA])
        owners = getattr(table, shown.scope, 0 * table.mode)[hops]
        has_one = (np.ptp(owners, axis=1) == 0) & (owners[:, 0] != _NONE)
        values = values[owners[self.place_of, 0]]
        if shown.key == "queue" and (size := self._config.declared.source_queue_size):
            values -= (self._taken / size)[:, None].astype(np.float32)
            has_one = np.isin(np.arange(self.places), self._touched[1])
        parts = [2 * shown.scaled(values)]
        if shown.high - shown.low < UNBOUNDED:
            share = (values - shown.low) * np.float32(8 / (shown.high - shown.low))
            parts += [np.exp(-np.abs(share)), np.exp(-np.abs(8 - share))]
        return [part * has_one[self.place_of, None] for part in parts]

    def _of_links(self, offer: Offer, unit: float) -> list[FloatArray]:
        """Each [place, row]: how good its best links are, and how near the others come."""
        parts = []
        if offer.odds is not None:
            odds = offer.odds[0][self._hops_of]
            parts += [*(4 * odds.max(axis=2) - 2), *(4 * odds.mean(axis=2) - 1)]
        if not reward_of(self._config).holding_cost:
            pay = offer.pay[self._hops_of] * np.float32(1 / unit)
            costs = np.abs(pay) + np.float32(0.02)
            best = np.arcsinh(4 * pay.max(axis=2)) / 2 + 1
            near = np.log((costs.min(axis=2, keepdims=True) / costs).sum(axis=2))
            parts += [*best, *(2 * near - 1.5)]
        return parts

    def chances(self, batch: Observation, offer: Offer) -> FloatArray | None:
        """[outcome, action, row], or None if every action has one outcome."""
        if offer.odds is None:
            return None
        table, odds = self._table, offer.odds
        if len(odds) > 1:
            odds = odds * (np.arange(len(odds))[:, None, None] < movable(self._config, batch))
        odds = np.concatenate([odds, np.zeros_like(odds[:, :1])], axis=1)  # an absent hop's
        first = odds[:, table.hops_of[:, 0]]
        alone = -np.diff(first, axis=0, prepend=np.float32(1), append=np.float32(0))
        if not table.joint:
            return np.asarray(alone)
        second = odds[:, table.hops_of[:, 1]]
        return np.concatenate([alone * (1 - second), alone * second])

    def effect_of(self, actions: IntArray, groups: IntArray) -> IntArray:
        """[row]: what happened, if each hop moved `groups` [row, hop]."""
        outcomes, of = (groups * [1, 2][: groups.shape[1]]).sum(axis=1), self.effects.of
        return np.asarray(of[actions, outcomes.clip(max=of.shape[1] - 1)])

    def items_after(self, effects: IntArray) -> IntArray:
        """[place, row]: those that make up the state after each row's effect."""
        items = np.arange(self.places)[:, None].repeat(len(effects), axis=1)
        for change in self.changes[effects].T[::-1]:
            items[self.place_of[change], np.arange(len(effects))] = change
        return items


def _listed(members: Array) -> IntArray:
    """Booleans [list, member] as indices [list, entry]. Short lists repeat; empty ones are 0."""
    most = max(int(members.sum(axis=1).max()), 1)
    return np.array([np.resize(np.flatnonzero(each), most) for each in members])
