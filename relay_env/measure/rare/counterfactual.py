"""Asking a policy about slots that never happen, so that the question leaves no trace in it.

A policy that answers the same questions alike in any order has no memory of its own, and is asked
directly. Any other is asked in copies, if those can be made and share nothing.
"""

import copy
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from relay_env.channels.seeding import Domain, Episode
from relay_env.measure.policy import PolicyAdapter, takes_batches
from relay_env.measure.replicas import Replicas
from relay_env.measure.setup import Setup
from relay_env.support.arrays import Array, IntArray
from relay_env.support.randomness import borrowed_generators

_QUESTIONS = 101  # a prime, so that no turn-taking is back where it began


class Fork(NamedTuple):
    """`ask` takes each question's replica, its `memory` to update, and the adapter's inputs."""

    ask: Callable[..., Any]
    memory: IntArray  # [row, ...]: a scheduler's, or else empty
    can_pick_rows: bool  # whether a row may be asked about in another row's place
    can_follow: bool  # whether `memory` is all that the policy keeps


def _twin(adapter: PolicyAdapter, state: Any, frozen: bytes | None = None) -> PolicyAdapter:
    """Only what this process has just pickled is ever unpickled."""
    twin = copy.copy(adapter)
    twin.policy, twin.state = (
        pickle.loads(frozen) if frozen else adapter.policy,
        copy.deepcopy(state),
    )
    return twin


def _row(batch: Any, row: int) -> Any:
    return (
        {k: _row(v, row) for k, v in batch.items()} if isinstance(batch, dict) else batch[row, None]
    )


class CounterfactualQueries:
    """Stands in for a `PolicyAdapter` on all rows."""

    def __init__(self, adapter: PolicyAdapter, setup: Setup, episode: Episode) -> None:
        self.policy, self._model, self._rows = adapter.policy, adapter, len(episode.keys)
        self._batched, self._record = takes_batches(adapter.policy), list[Any]()
        self._copied = False
        if type(self.policy).__module__.split(".")[0] not in (
            "baselines",
            "agents",
        ) and not hasattr(self.policy, "get_env"):
            self._examine(setup, episode._replace(domain=Domain.VALIDATION).rows(0, 1))
        frozen = self._frozen if self._copied else None
        self._adapters = [
            _twin(adapter, None, frozen) for _ in range(1 if self._batched else self._rows)
        ]

    def _examine(self, setup: Setup, episode: Episode) -> None:
        adapter, record = _twin(self._model, None), self._record
        try:
            self._frozen, problem = cloudpickle.dumps(self.policy), "its copies share that memory"
        except Exception as error:  # pickling can raise anything
            self._frozen, problem = None, f"it cannot be copied ({error})"

        def recorded(batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
            question = copy.deepcopy((adapter.state, batch, start, masks()))
            record.append((question, answer := adapter(batch, start, masks)))
            return answer

        recorded.policy = self.policy  # type: ignore[attr-defined]
        Replicas(recorded, setup, episode, 0).run(min(_QUESTIONS, episode.slots))
        self._copied = not self.is_steady()
        if self._copied and not (self._frozen and self._of_a_copy() == self._of_a_copy()):
            raise ValueError(
                f"rare_events asks about slots that never happen. This policy has memory or draws "
                f"at random, and {problem}: subclass baselines.Scheduler, and use its `memory`"
            )

    def _answers(self, adapter: PolicyAdapter, record: list[Any]) -> list[int]:
        answers = []
        for (state, batch, start, mask), _ in copy.deepcopy(record):
            adapter.state = state
            answers.append(int(adapter(batch, start, mask.copy)[0]))
        return answers

    def _of_a_copy(self) -> list[int]:
        with borrowed_generators(0):
            return self._answers(_twin(self._model, None, self._frozen), self._record)

    def is_steady(self) -> bool:
        """Whether what is asked directly still gives its first answers, in another order."""
        order = np.random.default_rng(0).permutation(len(self._record) * (not self._copied))
        record = [self._record[index] for index in order]
        return self._answers(_twin(self._model, None), record) == [int(a[0]) for _, a in record]

    def __call__(self, batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
        return self._ask(self._adapters, batch, start, masks)

    def _ask(self, adapters: Any, batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
        if self._batched:
            return next(iter(adapters))(batch, start, masks)
        valid = masks()
        rows = enumerate(adapters)
        return np.concatenate(
            [c(_row(batch, r), start[r, None], valid[r, None].copy) for r, c in rows]
        )

    def fork(self) -> Fork:
        """The policy as it is now."""
        states = [copy.deepcopy(adapter.state) for adapter in self._adapters]
        frozen = [cloudpickle.dumps(c.policy) if self._copied else None for c in self._adapters]
        scheduler = hasattr(self.policy, "choose") and isinstance(states[0], tuple)
        plain = not self._copied and (scheduler or all(state is None for state in states))

        def ask(source: IntArray, memory: IntArray, *question: Any) -> Any:
            rows = [0] if self._batched else source
            twins = [
                _twin(self._model, (memory,) if scheduler else states[r], frozen[r]) for r in rows
            ]
            actions = self._ask(twins, *question)
            if scheduler:
                memory[...] = twins[0].state[0]
            return actions

        memory = states[0][0] if scheduler else np.zeros((self._rows, 0), np.int64)
        return Fork(ask, memory, plain or not self._batched, plain)
