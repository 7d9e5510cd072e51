"""The cache of what is computed from a network."""

import functools
import itertools
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from relay_env.channels.trace_files import load_trace
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import without_onlookers
from relay_env.support import plugins
from relay_env.support.cache import cached_on_disk
from relay_env.support.captured import snapshot
from relay_env.support.progress import working
from relay_env.support.storage import digest, source_digest
from relay_env.support.tables import CHANNEL_MODELS, RECEIVERS, REWARDS

_ROOT = Path(__file__).parents[1]
_P = ParamSpec("_P")
_T = TypeVar("_T")
_MOST_KEPT = 64
_kept: dict[Any, Any] = {}


def code_digest(*packages: str) -> str:
    """A hash of the source of `relay_env` and of the named packages beside it."""
    return source_digest(*(_ROOT / name for name in ("relay_env", *packages)))


def own_code(config: CoreConfig) -> list[Any]:
    """The functions and classes from outside the package that the config names."""
    names = (config.channel_model, config.reward, *config.mechanisms)
    is_foreign = (":" in name and not name.startswith("relay_env.") for name in names)
    found = [plugins.resolve(name) for name in itertools.compress(names, is_foreign)]
    reward = REWARDS.get(config.reward)
    listed = (
        CHANNEL_MODELS.get(config.channel_model),
        RECEIVERS[config.receiver],
        reward and reward.earned,
    )
    homes = ((part, getattr(part, "func", part).__module__) for part in listed if part)
    return found + [part for part, home in homes if not home.startswith("relay_env.")]


def _state_of(code: list[Any]) -> Hashable:
    """It changes when a user's code is defined anew, or when a value that it reads does."""
    return (*map(id, code), snapshot(code)) if code else None


def is_same(first: CoreConfig, second: CoreConfig) -> bool:
    """Equal configs name a user's code alike, but a notebook may have redefined it in between."""
    return first == second and own_code(first) == own_code(second)


def memoised(
    size: int,
) -> Callable[
    [Callable[Concatenate[CoreConfig, _P], _T]], Callable[Concatenate[CoreConfig, _P], _T]
]:
    """`functools.lru_cache` for a function of a config, which notices changes to a user's code."""

    def decorate(function: Any) -> Any:
        @functools.lru_cache(maxsize=size)
        def keyed(code: Hashable, /, *arguments: Any, **keywords: Any) -> Any:
            return function(*arguments, **keywords)

        @functools.wraps(function)
        def call(config: CoreConfig, /, *arguments: Any, **keywords: Any) -> Any:
            # The config that is kept as a key holds that code, so no other object takes its id.
            return keyed(_state_of(own_code(config)), config, *arguments, **keywords)

        return call

    return decorate


def cached(
    name: str, config: CoreConfig, compute: Callable[[], Any], aspect: str | None = None
) -> Any:
    """`compute()`, kept on disk for this config and this version of the code.

    With an `aspect`, such as "links", fields that affect only later parts of a slot do not count.
    A user's code can change without our knowing, so what rests on it lasts for this process only.
    """

    def announced() -> Any:
        with working(f"computing the {name}"):
            return compute()

    config = without_onlookers(config)
    trace = config.trace and load_trace(config).digest
    key = [
        name,
        code_digest("baselines"),
        trace,
        config.fields_up_to(aspect) if aspect else config.changes(),
    ]
    if not (own := own_code(config)):
        return cached_on_disk(key, announced)
    if (mark := (digest(key), _state_of(own))) not in _kept:
        _kept[mark] = announced(), own  # held, so that no other object takes their ids
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return _kept[mark][0]
