"""Changing what a mechanism is given, to learn by a run what it depends on."""

from collections.abc import Callable
from functools import partial
from typing import Any

from relay_env.interface.mechanism import Mechanism

_CALLED = (
    *("gain", "joint_gain", "allows", "observe", "counts", "arrivals", "pilots", "after"),
    *("reward", "figures"),
)


def intercept(mechanism: Mechanism, call: Callable[..., Any]) -> None:
    """The simulator then calls `call(name, method, *arguments)` in place of each method."""
    for name in filter(mechanism.defines, _CALLED):
        setattr(mechanism, name, partial(call, name, getattr(mechanism, name)))


class Changed:
    """An object with some of its attributes replaced."""

    def __init__(self, original: Any, **changes: Any) -> None:
        vars(self).update(changes, _original=original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)
