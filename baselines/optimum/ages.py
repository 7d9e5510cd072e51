"""The ages of the groups that wait, as a Markov chain."""

from typing import NamedTuple, Self

import numpy as np

from baselines.optimum.levels import States, TooManyStatesError, can_stay, kinds_of
from relay_env.core_config import CoreConfig
from relay_env.network.actions import BC

MAX_STATES = 25_000
Ages = tuple[int, ...]  # of one queue's groups, oldest first
State = tuple[Ages, ...]  # each cluster's source queue, and then each buffer


class AgeChain(NamedTuple):
    """What a slot does to a `State`. Without a deadline, every group has the age 1."""

    clusters: int
    buffers: int
    depth: int
    has_sources: bool
    age_limit: int  # or 0
    drops: bool

    @classmethod
    def of(cls, config: CoreConfig) -> Self:
        declared = config.declared
        sizes = config.clusters, config.buffers, config.depth
        has_sources = declared.source_queue_size is not None
        return cls(*sizes, has_sources, declared.age_limit or 0, declared.drops)

    @property
    def empty(self) -> State:
        return ((),) * (self.clusters + self.buffers)

    def moved(self, state: State, mode: int, buffer: int) -> State | None:
        """The state once that hop has moved a group, or None if it is masked."""
        after, place = list(state), self.clusters + buffer
        if mode == BC:
            after[place] = state[place][1:]
            return tuple(after) if state[place] else None
        cluster = buffer * self.clusters // self.buffers
        sent = state[cluster][:1] if self.has_sources else (0 if self.age_limit else 1,)
        after[cluster], after[place] = state[cluster][1:], state[place] + sent
        return tuple(after) if sent and len(state[place]) < self.depth else None

    def aged(self, state: State) -> tuple[State, int]:
        """The state one slot later, and the groups that were dropped. All late groups are alike."""
        deadline = self.age_limit
        if not deadline:
            return state, 0
        if not self.drops:
            return tuple(tuple(min(age, deadline) + 1 for age in ages) for ages in state), 0
        kept = tuple([ages and tuple([a + 1 for a in ages if a < deadline]) for ages in state])
        return kept, sum(map(len, state)) - sum(map(len, kept))


class AgeStates(States):
    """All that an empty network without source queues can reach, up to exchanging like buffers."""

    def __init__(self, config: CoreConfig, kind: np.ndarray | None = None) -> None:
        chain, count = AgeChain.of(config), config.buffers
        kind = kinds_of(config) if kind is None else kind
        self._alike = [
            (chain.clusters + np.flatnonzero(kind == k)).tolist() for k in np.unique(kind)
        ]
        states = [chain.empty]
        index, moves = {chain.empty: 0}, []
        for state in states:
            hops = [chain.moved(state, *divmod(option, count)) for option in range(2 * count)]
            for moved in [*hops, state]:  # the last is an outage
                after, dropped = chain.aged(moved or state)
                after = self._in_order(after)
                if index.setdefault(after, len(states)) == len(states):
                    states.append(after)
                moves.append((index[after], dropped))
            if len(states) * count > 5 * MAX_STATES or len(states) > MAX_STATES:
                raise TooManyStatesError(
                    f"the groups' ages have too many states; the limit is {MAX_STATES:,}"
                )
        following, drops = np.array(moves).reshape(len(states), -1, 2).transpose(2, 0, 1)
        self.levels = levels = np.array([[*map(len, state[chain.clusters :])] for state in states])
        self.following, self.dropped = following[:, :-1], drops[:, :-1]
        self.valid, self.stored = np.hstack([levels < config.depth, levels > 0]), levels.sum(axis=1)
        if can_stay(config):
            self.allow_outages(following[:, -1])
            self.dropped = np.hstack([self.dropped, drops[:, -1:].repeat(2 * count, 1)])

    def _in_order(self, state: State) -> State:
        ordered = list(state)
        for places in self._alike:
            for place, ages in zip(places, sorted([state[at] for at in places]), strict=True):
                ordered[place] = ages
        return tuple(ordered)
