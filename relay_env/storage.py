"""Atomic writes, and the per-user cache of compiled kernels and computed constants."""

import contextlib
import functools
import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a kill leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def digest(value: Any) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def file_digest(path: Path) -> str:
    """A hash of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


@functools.cache
def source_digest(*folders: Path) -> str:
    """A hash of the Python files under `folders`: an edit or an upgrade starts a new cache."""
    return digest([file_digest(file) for top in folders for file in sorted(top.rglob("*.py"))])


@functools.cache
def cache_folder() -> Path:
    """`$RELAY_ENV_CACHE`, else the user's cache folder, else a new temporary one."""
    folder = Path(os.environ.get("RELAY_ENV_CACHE") or platformdirs.user_cache_path("relay-env"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="relay-env-"))
    return folder


def remembered(key: Any, compute: Callable[[], Any]) -> Any:
    """The JSON value of `compute()`, read from the cache if `key` was computed before."""
    path = cache_folder() / "values" / f"{digest(key)}.json"
    with contextlib.suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    value = compute()
    with contextlib.suppress(OSError):  # a full disk costs time, not the result
        write_atomically(path, json.dumps(value))
    return value
