"""The files that a user's policy opens as it is built, such as its weights."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from relay_env.support.cache import cache_folder

_OURS = Path(__file__).parents[2]
_listeners: list[set[str]] = []


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def noting() -> Iterator[dict[str, str]]:
    """Yields a dict that ends up with the SHA-256 of each data file opened, by its name."""
    _listen()
    found, opened = dict[str, str](), set[str]()
    _listeners.append(opened)
    try:
        yield found
    finally:
        _listeners.pop()
    packages = (_OURS / name for name in ("relay_env", "baselines", "agents", "relay_bench"))
    others = *packages, sys.prefix, sys.base_prefix, cache_folder(), "/proc", "/sys", "/etc"
    for path in sorted(Path(name).absolute() for name in opened):
        is_data = path.is_file() and path.suffix not in (".py", ".pyc")
        if is_data and not any(path.is_relative_to(str(each)) for each in others):
            found[path.name] = sha256_of(path)


@functools.cache
def _listen() -> None:
    """Python keeps an audit hook for good, so there is only ever one."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _listeners and event == "open" and not isinstance(arguments[0], int):
            _listeners[-1].add(os.fsdecode(arguments[0]))

    sys.addaudithook(hook)
