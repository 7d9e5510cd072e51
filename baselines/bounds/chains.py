"""The buffers as a Markov chain that *options* move, for the upper bounds and the closed forms.

An option is (mode, buffer), numbered mode·buffers + buffer. It stands for its best link and power
level. Under a deadline the state holds the groups' ages, which `Optimal` does not cover.
"""

from typing import NamedTuple, Self

import numpy as np

from baselines.solver.states import Effects, Kinds, NoOptimumError, States
from relay_env.core_config import CoreConfig
from relay_env.network.actions import BC, actions_of
from relay_env.scenarios import as_config
from relay_env.support.arrays import Array, FloatArray, IntArray

_MOST_TRANSITIONS, _MOST_AGE_STATES = 150_000, 25_000
IMPOSSIBLE = -1e9  # the term of an option that no link offers in a slot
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


def traffic_of(config: CoreConfig) -> tuple[FloatArray, float]:
    """The arrival rates [cluster] and the loss weight of `Traffic`, or zeros without it."""
    fields = as_config(config)
    return np.full(config.clusters, fields.arrival_rate or 0, float), fields.loss_weight


def can_stay(config: CoreConfig) -> bool:
    """Whether a slot may move no group."""
    return config.offers_idle or config.declared.hops_can_fail


def option_terms(config: CoreConfig, terms: FloatArray, stuck: Array | None) -> FloatArray:
    """[row, action] to [row, option]. Where a slot `can_stay`, twins that do so follow."""
    parts = [terms]
    if stuck is not None and can_stay(config):
        staying = np.zeros_like(terms) if config.offers_idle else np.where(stuck, terms, IMPOSSIBLE)
        parts = [np.where(stuck, IMPOSSIBLE, terms), staying]
    return np.hstack(
        [actions_of(config).by_buffer(p).max(axis=3).reshape(len(terms), -1) for p in parts]
    )


class Chain(NamedTuple):
    """Where a slot `can_stay`, each option has a twin after all of them, which moves nothing."""

    following: IntArray  # [state, option]: the next state
    valid: Array  # [state, option]
    dropped: IntArray  # [state, option]: the groups that the slot then drops
    levels: IntArray  # [state, buffer]

    @classmethod
    def of(cls, config: CoreConfig, kind: IntArray | None = None) -> Self:
        """Up to exchanging buffers of one `kind` [buffer], by default those with equal gains."""
        kinds = Kinds.by_gains(config)
        kinds = kinds if kind is None else kinds._replace(buffers=kind[None])
        following, dropped, levels = (_by_ages if config.declared.drops else _by_levels)(
            config, kinds
        )
        valid, options = np.hstack([levels < config.depth, levels > 0]), 2 * config.buffers
        columns = np.arange(options * (1 + can_stay(config)))
        at = np.minimum(columns, options)  # the last is the slot that moves nothing
        return cls(following[:, at].copy(), valid[:, columns % options], dropped[:, at], levels)


def _by_levels(config: CoreConfig, kinds: Kinds) -> tuple[IntArray, IntArray, IntArray]:
    if kinds.states(config) * 2 * config.buffers > _MOST_TRANSITIONS:
        raise NoOptimumError(f"the levels have over {_MOST_TRANSITIONS:,} states times options")
    states = States.of_the_queues(config, kinds)
    after = states.after(states.listed, Effects.on(config, can_fail=False))[0]
    following = np.column_stack([after[:, : 2 * config.buffers], np.arange(len(states))])
    return following, 0 * following, states.levels


def _by_ages(config: CoreConfig, kinds: Kinds) -> tuple[IntArray, IntArray, IntArray]:
    """All that an empty network without source queues can reach."""
    chain, count, kind = AgeChain.of(config), config.buffers, kinds.buffers[0]
    alike = [(chain.clusters + np.flatnonzero(kind == k)).tolist() for k in np.unique(kind)]

    def in_order(state: State) -> State:
        ordered = list(state)
        for places in alike:
            for place, ages in zip(places, sorted([state[at] for at in places]), strict=True):
                ordered[place] = ages
        return tuple(ordered)

    states = [chain.empty]
    index, moves = {chain.empty: 0}, []
    for state in states:
        hops = [chain.moved(state, *divmod(option, count)) for option in range(2 * count)]
        for moved in [*hops, state]:
            after, dropped = chain.aged(moved or state)
            if index.setdefault(after := in_order(after), len(states)) == len(states):
                states.append(after)
            moves.append((index[after], dropped))
        if len(states) > (most := 5 * _MOST_AGE_STATES // max(count, 5)):
            raise NoOptimumError(f"the groups' ages have over {most:,} states")
    following, drops = np.array(moves).reshape(len(states), -1, 2).transpose(2, 0, 1)
    return following, drops, np.array([[*map(len, state[chain.clusters :])] for state in states])
