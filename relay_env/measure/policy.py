"""What `evaluate` takes as a policy."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from relay_env.measure.memory import RowByRow
from relay_env.support.arrays import Array, Observation


class Policy(Protocol):
    """Stable-Baselines3's `predict`, for one observation or a batch.

    `evaluate` also honours three optional attributes:

    observation  "csi", "features", "full" or "compact": the kind that the policy needs.
    reads        the keys that it reads, so that costly others are not computed.
    thread_safe  True if it treats each row alone and keeps its memory in `state`.
    """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]: ...


PolicyLike: TypeAlias = Policy | Callable[[Any], Any]
Decide: TypeAlias = Callable[[Any, Any, Array], tuple[Any, Any]]


def checked_policy(policy: Any) -> Any:
    """The policy, or the model whose `predict` was passed in its place."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        return policy.__self__
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(f"policy must be an object with predict() or a function, not {policy!r}")
    return policy


def rows_of(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        columns = (rows_of(value) for value in batch.values())
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(zip(*map(rows_of, batch), strict=True) if isinstance(batch, tuple) else batch)


class Caller:
    """One way to call them all, on a batch of what the policy observes. It keeps their `state`."""

    def __init__(self, policy: Any, deterministic: bool = True) -> None:
        self._policy, self._deterministic = checked_policy(policy), deterministic
        self.state: Any = None
        self._predict: Any = getattr(self._policy, "predict", None)
        self._row_by_row = None if self._predict else RowByRow(self._policy)
        self.takes_masks = bool(  # MaskablePPO does; those with `reads` look in the observation
            self._predict
            and not hasattr(self._policy, "reads")
            and "action_masks" in inspect.signature(self._predict).parameters
        )

    def __call__(self, batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
        if self._row_by_row:
            return self._row_by_row(rows_of(batch))
        actions, self.state = self._ask(batch, self.state, start, masks)
        return actions

    def aside(self, batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
        """What the policy would do, leaving no trace in its `state`."""
        if self._row_by_row:
            return self._row_by_row.aside(rows_of(batch))
        return self._ask(batch, copy.deepcopy(self.state), start, masks)[0]

    def _ask(self, batch: Any, state: Any, start: Array, masks: Callable[[], Array]) -> Any:
        policy, options = self._policy, {"action_masks": masks()} if self.takes_masks else {}
        # A stock DQN tosses one coin for a whole batch, which would tie the replicas together.
        explores = not self._deterministic and type(policy).__name__ in ("DQN", "QRDQN")
        deterministic = self._deterministic or explores
        answer = self._predict(
            batch, state=state, episode_start=start, deterministic=deterministic, **options
        )
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise ValueError("predict() must return (actions, state), as Stable-Baselines3's does")
        if explores:
            coins, others = np.random.random((2, len(start)))  # noqa: NPY002
            others = (others * policy.action_space.n).astype(np.int64)
            return np.where(coins < policy.exploration_rate, others, answer[0]), answer[1]
        return answer


def decider(policy: Any) -> Decide:
    """`Caller` as a function: (observations, state, episode_start) to (actions, state)."""
    caller = Caller(policy)

    def decide(batch: Observation, state: Any, start: Array) -> tuple[Any, Any]:
        caller.state = state
        return caller(batch, start, lambda: batch["action_mask"] != 0), caller.state

    return decide
