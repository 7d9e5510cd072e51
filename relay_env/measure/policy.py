"""What `evaluate` takes as a policy."""

import contextlib
import inspect
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.network.observation import optional_keys
from relay_env.support.arrays import Array


class Policy(Protocol):
    """The protocol of a policy with Stable-Baselines3's `predict`, as `evaluate` calls it.

    `evaluate` also honours three optional attributes:

    - `observation` is the kind that the policy needs: "csi", "features", "full" or "compact".
    - `reads` names the keys that it reads, so that costly others are not computed.
    - `thread_safe` is True if it treats each environment of a batch alone and keeps its memory in
        `state`. Otherwise each batch has one environment, and the runs are played in turn.
    """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Choose an action for each environment of a batch.

        Args:
            observation: The observations, with the environments along the first axis.
            state: The state that the last call returned, or None in the first call.
            episode_start: A boolean for each environment, True where an episode has just started.
            deterministic: False asks for sampled actions.

        Returns:
            The actions, and the state for the next call, which may be None.
        """
        ...


PolicyLike: TypeAlias = Policy | Callable[[Any], Any]
_KNOWN = "baselines", "agents", "stable_baselines3", "sb3_contrib", "sbx"


def checked_policy(policy: Any) -> Any:
    """The policy, or the model whose `predict` was passed in its place."""
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        return policy.__self__
    if isinstance(policy, type):
        raise ValueError(f"policy must be an object, not a class: pass {policy.__name__}(config)")
    if not (hasattr(policy, "predict") or callable(policy)):
        raise ValueError(f"policy must be an object with predict() or a function, not {policy!r}")
    return policy


def _is_known(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).split(".")[0] in _KNOWN


def is_ours(policy: Any) -> bool:
    """Whether it is one of our baselines or agents, and not a user's subclass of one."""
    return type(policy).__module__.split(".")[0] in ("baselines", "agents") and hasattr(
        policy, "for_network"
    )


def keys_read_by(policy: Any, config: CoreConfig) -> Collection[str] | None:
    """The policy's `reads`. A user's class that only inherits those may read any key."""
    reads = getattr(policy, "reads", None)
    owners = [policy, *(kind for kind in type(policy).__mro__ if not _is_known(kind))]
    if reads is None or is_ours(policy) or any("reads" in _names_of(owner) for owner in owners):
        return reads
    return {*reads, *optional_keys(config)}


def _names_of(thing: Any) -> Collection[str]:
    return getattr(thing, "__dict__", ())


def takes_batches(policy: Any) -> bool:
    """Whether its `predict` is one that is known, or is said, to treat each row alone."""
    predict = getattr(policy, "predict", None)
    if hasattr(policy, "contend"):  # a team is as good as its relays' policies
        return bool(policy.takes_batches)
    said = hasattr(policy, "choose") or getattr(policy, "thread_safe", False)
    return bool(predict) and (_is_known(predict) or bool(said))


def is_thread_safe(policy: Any) -> bool:
    """A subclass of one of ours has to make the claim itself."""
    own = _is_known(type(policy)) or "thread_safe" in {
        *vars(type(policy)),
        *getattr(policy, "__dict__", ()),
    }
    return own and bool(getattr(policy, "thread_safe", False))


def rows_of(batch: Any) -> list[Any]:
    if isinstance(batch, dict):
        columns = (rows_of(value) for value in batch.values())
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(zip(*map(rows_of, batch), strict=True) if isinstance(batch, tuple) else batch)


class PolicyAdapter:
    """One way to call them all, on a batch of what the policy observes. It keeps their `state`."""

    def __init__(self, policy: Any, deterministic: bool = True) -> None:
        self.policy, self.deterministic = checked_policy(policy), deterministic
        self.state: Any = None
        self._predicts = hasattr(self.policy, "predict")
        self.takes_masks = bool(  # MaskablePPO does; those with `reads` look in the observation
            self._predicts
            and not (hasattr(self.policy, "reads") or is_ours(self.policy))
            and "action_masks" in inspect.signature(self.policy.predict).parameters
        )

    def __call__(self, batch: Any, start: Array, masks: Callable[[], Array]) -> Any:
        policy = self.policy
        if not self._predicts:
            return _actions([policy(row) for row in rows_of(batch)])
        options = {"action_masks": masks()} if self.takes_masks else {}
        # A stock DQN tosses one coin for a whole batch, which would tie the replicas together.
        explores = not self.deterministic and type(policy).__name__ in ("DQN", "QRDQN")
        options |= {"deterministic": self.deterministic or explores}  # type: ignore[dict-item]
        answer = policy.predict(batch, state=self.state, episode_start=start, **options)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise ValueError("predict() must return (actions, state), as Stable-Baselines3's does")
        actions, self.state = answer
        if explores:
            coins, others = np.random.random((2, len(start)))  # noqa: NPY002
            others = (others * policy.action_space.n).astype(np.int64)
            return np.where(coins < policy.exploration_rate, others, np.ravel(actions))
        if type(actions) is np.ndarray and actions.ndim == 1:
            return actions
        return np.ravel(actions) if np.size(actions) == len(start) else actions


def _actions(chosen: list[Any]) -> Array:
    if isinstance(chosen[0], tuple):
        raise ValueError(
            "the policy returned a tuple, as predict() does: pass the model itself, or a function "
            "that returns the action alone"
        )
    actions = np.array(chosen)
    return actions.ravel() if actions.size == len(chosen) else actions


@contextlib.contextmanager
def refusing_training_mode(deterministic: bool) -> Iterator[None]:
    """Refuses a torch layer that runs as in training, wherever the policy keeps it."""
    thread = threading.get_ident()

    def look(module: Any, _: Any) -> None:
        name = type(module).__name__
        drops = "Dropout" in name and deterministic and vars(module).get("p") != 0
        if module.training and (drops or "BatchNorm" in name) and threading.get_ident() == thread:
            raise ValueError(f"the policy runs a {name} in training mode: call its eval()")

    torch = sys.modules.get("torch")
    with (
        torch.nn.modules.module.register_module_forward_pre_hook(look)
        if torch
        else contextlib.nullcontext()
    ):
        yield
