"""The states of a network whose slots are independent, and what an action does to its queues.

A state is a row of whole numbers: the groups in each buffer, those in any source queues, and then
the states that the mechanisms declare.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import BC, MA, actions_of
from relay_env.network.observation import buffer_levels, source_levels
from relay_env.support.arrays import Array, IntArray, Observation

MAX_STATES, MAX_TRANSITIONS = 100_000, 2**20  # the latter are states × effects
_ENDLESS = -1  # the column of a source that always has data, and of a destination
_LAUNCH = Launcher(1)


class NoOptimumError(ValueError):
    """Raised by `Optimal` if it cannot compute this network's optimum. The message says why."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"no optimum: {reason.removeprefix('no optimum: ')}")


def check_size(states: int, effects: int, at_least: bool = False) -> None:
    if states > MAX_STATES or states * effects > MAX_TRANSITIONS:
        count = f"{states:,}" if states < 10**9 else f"about 10^{math.log10(states):.1f}"
        raise NoOptimumError(
            f"there are {'over ' * at_least}{count} states, in each of which the actions have "
            f"{effects:,} outcomes. The limit is {MAX_STATES:,} states, and {MAX_TRANSITIONS:,} "
            "for states times outcomes. Use fewer relays, clusters or values of a state, smaller "
            "buffers, or best_rule"
        )


class Effects(NamedTuple):
    """The different things that a slot can do to the queues: an action, and the groups it moves.

    An *outcome* is the most groups that a single hop moves, or for a joint action a bit for each
    hop that succeeds. Effects are ordered by outcome, with those that move nothing last.
    """

    of: IntArray  # [action, outcome]: its effect. An outcome that it cannot have repeats another
    action: IntArray  # [effect]: the first action that has it
    groups: IntArray  # [effect, hop]
    senders: IntArray  # [effect, hop]: the column of the state that it takes them from
    receivers: IntArray  # [effect, hop]

    @classmethod
    def on(cls, config: CoreConfig, by_action: bool = False, can_fail: bool | None = None) -> Self:
        """Actions between the same queues share their effects, unless `by_action`."""
        table, said = actions_of(config), config.declared
        can_fail = said.hops_can_fail if can_fail is None else can_fail
        source = config.buffers + table.cluster if said.source_queue_size else _ENDLESS
        ends = np.where(table.mode == BC, table.buffer, source)
        ends = np.stack([ends, np.where(table.mode == MA, table.buffer, _ENDLESS), table.mode], 1)
        ends = np.vstack([ends, [_ENDLESS] * 3])[table.hops_of]  # [action, hop, those three]
        labels = np.arange(table.count)[:, None] if by_action else ends.reshape(table.count, -1)
        _, first, kind = np.unique(labels, axis=0, return_index=True, return_inverse=True)

        hops = (table.hops_of < table.hops).sum(axis=1)
        most = config.depth if said.moves_several else 1
        last = np.choose(hops, [0, most, 3])  # each action's last outcome
        outcomes = np.arange(last.max() + 1).clip(0 if can_fail else last[:, None], last[:, None])
        order = (
            np.where(outcomes, outcomes, outcomes.max() + 1) * table.count
            + first[kind.reshape(-1, 1)]
        )
        codes, of = np.unique(order, return_inverse=True)
        outcome, action = np.divmod(codes, table.count)
        outcome %= outcomes.max() + 1
        groups = outcome[:, None] >> [0, 1] & 1 if table.joint else outcome[:, None]
        parts = of.reshape(order.shape), action, groups, ends[action, :, 0], ends[action, :, 1]
        return cls(*(np.ascontiguousarray(part, np.int64) for part in parts))


class Kinds(NamedTuple):
    """Which queues can be exchanged: those with equal numbers, each that of the first of them.

    Where nothing ties a buffer to its cluster, all the buffers stand in one.
    """

    clusters: IntArray
    buffers: IntArray  # [cluster, its buffer]

    @classmethod
    def apart(cls, config: CoreConfig) -> Self:
        own = np.arange(config.buffers // config.clusters)
        return cls(np.arange(config.clusters), np.tile(own, (config.clusters, 1)))

    @classmethod
    def by_gains(cls, config: CoreConfig) -> Self:
        """Buffers whose links have equal gains. That holds for the plain network alone."""
        gains = config.user_gains_db.round(9)
        gains = gains.reshape(-1, config.buffers, config.links // config.buffers)
        links = [tuple(sorted(zip(*gains[:, b], strict=True))) for b in range(config.buffers)]
        first = {own: index for index, own in reversed([*enumerate(links)])}
        return cls(np.zeros(1, np.int64), np.array([[first[own] for own in links]]))

    def states(self, config: CoreConfig) -> int:
        """The states of the queues."""
        count, lengths = 1, (config.declared.source_queue_size or 0) + 1
        for kind, members in zip(*np.unique(self.clusters, return_counts=True), strict=True):
            sizes = np.unique(self.buffers[kind], return_counts=True)[1].tolist()
            each = lengths * math.prod(math.comb(size + config.depth, size) for size in sizes)
            count *= math.comb(each + int(members) - 1, int(members))
        return count


@by_address
class _Keys(NamedTuple):
    """A state's key does not depend on the order of what can be exchanged.

    It sums a random code for each column's kind and value within a cluster, and then the scrambled
    sums of the clusters.
    """

    codes: Array  # [column, value]
    cluster: IntArray  # [column]
    tops: IntArray  # [column]: the largest value
    ordered: Array  # the keys of the listed states, in ascending order
    listed_at: IntArray  # the index of each of those


class States:
    """A list of states, up to exchanging queues of one kind. `listed` is [state, column]."""

    def __init__(self, config: CoreConfig, kinds: Kinds) -> None:
        self._config, self.kinds, said = config, kinds, config.declared
        clusters, each = kinds.buffers.shape
        queues = [(config.depth, c, 1 + b) for c in range(clusters) for b in kinds.buffers[c]]
        if said.source_queue_size:
            queues += [(said.source_queue_size, cluster, 0) for cluster in range(clusters)]
        tops, cluster, kind = np.array(queues).T
        kind = kind + (each + 1) * kinds.clusters[cluster]
        own = [int(state.high) for state in said.states for _ in range(state.size)]
        kind = np.unique([*kind, *-1 - np.arange(len(own))], return_inverse=True)[1]
        tops, cluster = np.array([*tops, *own]), np.array([*cluster, *[clusters] * len(own)])
        shape = kind.max() + 1, tops.max() + 1
        codes = np.random.default_rng(0).integers(2**63, size=shape, dtype=np.uint64)[kind]
        self._keys = _Keys(codes, cluster, tops, np.empty(0, np.uint64), np.empty(0, np.int64))
        self.listed: IntArray = np.empty((0, len(tops)), np.int64)

    @classmethod
    def of_the_queues(cls, config: CoreConfig, kinds: Kinds) -> Self:
        """All combinations of levels. Within a kind, the buffers stand in the order of theirs."""
        check_size(kinds.states(config), 2 * config.buffers)
        size, levels = config.declared.source_queue_size, np.arange(config.depth + 1)[:, None]
        of_a_cluster = {}  # [combination, its buffers and then its source queue]
        for kind in np.unique(kinds.clusters):
            stored = _ladders(kinds.buffers[kind], lambda _: levels)[..., 0]
            waiting = np.arange((size or 0) + 1).repeat(len(stored))
            of_a_cluster[kind] = np.column_stack([np.tile(stored, ((size or 0) + 1, 1)), waiting])
        found, states = _ladders(kinds.clusters, of_a_cluster.__getitem__), cls(config, kinds)
        stored = found[:, :, :-1].reshape(len(found), -1)
        states.add(np.hstack([stored, found[:, :, -1]]) if size else stored)
        return states

    def __len__(self) -> int:
        return len(self.listed)

    @property
    def levels(self) -> IntArray:
        """[state, buffer]."""
        return self.listed[:, : self._config.buffers]

    def shown_in(self, observation: Observation) -> IntArray:
        """[row, column]: the states that a batch of observations shows."""
        config, parts = self._config, [buffer_levels(self._config, observation)]
        if (waiting := source_levels(config, observation)) is not None:
            parts.append(waiting)
        parts += [observation[state.key].astype(np.int64) for state in config.declared.states]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def add(self, states: IntArray) -> None:
        """List those that are new."""
        keys, first = np.unique(self._keys_of(states), return_index=True)
        is_new = ~np.isin(keys, self._keys.ordered)
        keys = np.append(self._keys.ordered, keys[is_new])
        listed_at = np.append(self._keys.listed_at, len(self) + np.arange(is_new.sum()))
        self._keys = self._keys._replace(ordered=np.sort(keys), listed_at=listed_at[keys.argsort()])
        self.listed = np.vstack([self.listed, states[first[is_new]]])

    def index(self, states: IntArray) -> IntArray:
        """[row]. A state that is not listed gets that of some other."""
        places = self._keys.ordered.searchsorted(self._keys_of(states))
        return np.asarray(self._keys.listed_at.take(places, mode="clip"))

    def _keys_of(self, states: IntArray) -> Array:
        out, sums = np.empty(len(states), np.uint64), np.empty(states.shape[1] + 1, np.uint64)
        _LAUNCH(_keys_of, self._keys, self._clipped(states), sums, out)
        return out

    def _clipped(self, states: IntArray) -> IntArray:
        return np.ascontiguousarray(np.minimum(np.maximum(states, 0), self._keys.tops), np.int64)

    def after(self, states: IntArray, effects: Effects) -> tuple[IntArray, IntArray]:
        """Each [row, effect]: the state once its groups have moved, and the groups delivered.

        Those are −1 where the queues mask the action.
        """
        after, delivered = np.empty((2, len(states), len(effects.action)), np.int64)
        sums = np.empty(states.shape[1] + 1, np.uint64)
        moves = effects.groups, effects.senders, effects.receivers
        _LAUNCH(_after, self._keys, self._clipped(states), *moves, sums, after, delivered)
        return after, delivered


def _ladders(kinds: IntArray, values_of: Callable[[Any], IntArray]) -> IntArray:
    """[combination, place, value]: each place takes one of its kind's values [choice, value].

    The places of one kind take theirs in ascending order.
    """
    distinct, sizes = np.unique(kinds, return_counts=True)
    values = (values_of(kind).tolist() for kind in distinct)
    steps = map(itertools.combinations_with_replacement, values, sizes)
    found = np.array([sum(parts, ()) for parts in itertools.product(*steps)])
    return np.asarray(found[:, np.argsort(np.argsort(kinds, kind="stable"))])


@inlined
def _scrambled(key: np.uint64) -> np.uint64:
    key = (key ^ (key >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return key ^ (key >> np.uint64(32))


@inlined
def _key(keys: _Keys, state: IntArray, sums: Array) -> np.uint64:
    """It leaves each cluster's sum of codes in `sums`."""
    key = np.uint64(0)
    for cluster in range(len(sums)):
        sums[cluster] = 0
    for column in range(len(state)):
        sums[keys.cluster[column]] += keys.codes[column, state[column]]
    for cluster in range(len(sums)):
        key += _scrambled(sums[cluster])
    return key


@BriefKernel
def _keys_of(
    _start: int, _stop: int, keys: _Keys, states: IntArray, sums: Array, out: Array
) -> None:
    for row in range(len(states)):
        out[row] = _key(keys, states[row], sums)


@inlined
def _shift(keys: _Keys, state: IntArray, sums: Array, column: int, groups: int) -> np.uint64:
    """Add groups to a queue, and return what that adds to the key."""
    if column == _ENDLESS:
        return np.uint64(0)
    cluster, before = keys.cluster[column], sums[keys.cluster[column]]
    sums[cluster] += keys.codes[column, state[column] + groups] - keys.codes[column, state[column]]
    state[column] += groups
    return _scrambled(sums[cluster]) - _scrambled(before)


@inlined
def _movable(keys: _Keys, state: IntArray, senders: IntArray, receivers: IntArray, hop: int) -> int:
    """The most groups that a hop could move, if the other hop takes one from the same queues."""
    most, sender, receiver = 2**31, senders[hop], receivers[hop]
    if sender != _ENDLESS:
        most = state[sender] - (hop and sender == senders[0])
    if receiver != _ENDLESS:
        most = min(most, keys.tops[receiver] - state[receiver] - (hop and receiver == receivers[0]))
    return most


@BriefKernel
def _after(
    _start: int,
    _stop: int,
    keys: _Keys,
    states: IntArray,
    groups: IntArray,
    senders: IntArray,
    receivers: IntArray,
    sums: Array,
    after: IntArray,
    delivered: IntArray,
) -> None:
    hops = groups.shape[1]
    for row in range(len(states)):
        state = states[row]
        key = _key(keys, state, sums)
        for effect in range(len(groups)):
            ends = senders[effect], receivers[effect]
            most = _movable(keys, state, *ends, 0), _movable(keys, state, *ends, hops - 1)
            moved_key, delivered[row, effect] = key, 0 if min(most) > 0 else -1
            for sign in (
                (1, -1) if min(most) > 0 else (0, 0)
            ):  # move the groups, and then put them back
                for hop in range(hops):
                    moved = sign * min(groups[effect, hop], most[hop])
                    change = _shift(keys, state, sums, senders[effect, hop], -moved)
                    change += _shift(keys, state, sums, receivers[effect, hop], moved)
                    if sign > 0:
                        moved_key += change
                        delivered[row, effect] += moved * (receivers[effect, hop] == _ENDLESS)
            low, size = 0, len(keys.ordered)
            while size > 1:
                low += size // 2 * (keys.ordered[low + size // 2] <= moved_key)
                size -= size // 2
            after[row, effect] = keys.listed_at[low]
