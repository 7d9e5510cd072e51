"""The per-user cache of compiled kernels and computed constants."""

import contextlib
import functools
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import platformdirs

from relay_env.support.storage import digest, write_atomically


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
