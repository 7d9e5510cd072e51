"""One memory for each replica, for a plain function or object that was written for one network."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from relay_env.support.arrays import Array
from relay_env.support.reachable import Reachable


class RowByRow:
    """Calls the policy on each row. Once it changes any state, each row gets a copy of it.

    State can also be a mere log. So the user's own object goes on being called for as long as it
    decides as the copies do, and is put back as it was if it does not.
    """

    def __init__(self, policy: Callable[[Any], Any]) -> None:
        self._policy, self._state = policy, Reachable(policy)
        self._copies: list[Any] = []
        self._watching, self._echo = True, True

    def __call__(self, rows: Sequence[Any]) -> Array:
        if not (self._copies or self._watching):
            return _actions([self._policy(row) for row in rows])
        rewind = self._state.random_state()
        if not self._copies:
            first = self._policy(rows[0])  # a switch would be back in place after an even number
            if not self._state.changed():
                actions = [first, *map(self._policy, rows[1:])]
                if not self._state.changed():
                    return _actions(actions)
            self._state.restore()
            rewind()
            if not self._split(rows):
                return self(rows)
            rewind()
        own = _actions([policy(row) for policy, row in zip(self._copies, rows, strict=True)])
        if self._echo:
            rewind()
            self._echo = np.array_equal(own, _actions([self._policy(row) for row in rows]))
            if not self._echo:
                self._state.restore()
        return own

    @property
    def remembers(self) -> bool:
        return bool(self._copies)

    def fork(self) -> Callable[[Array, Sequence[Any]], Array]:
        """A function that asks about rows on behalf of replicas, as their memories are now."""
        if not self._copies:
            policy = Reachable(self._policy).copy() if self._watching else self._policy
            return lambda _, rows: _actions([policy(row) for row in rows])
        frozen = [Reachable(Reachable(policy).copy()) for policy in self._copies]
        return lambda source, rows: _actions(
            [frozen[replica].copy()(row) for replica, row in zip(source, rows, strict=True)]
        )

    def _split(self, rows: Sequence[Any]) -> bool:
        """Make the copies, if they can be made and share no state."""
        self._state, problem = Reachable(self._policy), ""
        try:
            self._state.copy()(rows[0])
            if self._state.changed():
                problem = "in a class, or in a global that a method uses"
                self._state.restore()
            else:
                self._copies = [self._state.copy() for _ in rows]
        except (TypeError, RuntimeError) as error:
            problem = f"that cannot be copied ({error})"
        if problem:
            self._watching = False
            warnings.warn(
                f"the policy keeps memory {problem}, so all replicas share it. If its choices "
                "depend on that memory, this score is wrong: keep the memory in the object's own "
                "attributes, or subclass baselines.Scheduler",
                stacklevel=2,
            )
        return not problem


def _actions(chosen: list[Any]) -> Array:
    if isinstance(chosen[0], tuple):
        raise ValueError(
            "the policy returned a tuple, as predict() does: pass the model itself, or a function "
            "that returns the action alone"
        )
    actions = np.array(chosen)
    return actions.ravel() if actions.size == len(chosen) else actions
