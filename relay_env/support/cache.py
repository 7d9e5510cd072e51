"""The per-user cache of compiled kernels and computed constants. A fault in it costs only time."""

import atexit
import contextlib
import functools
import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs
from filelock import FileLock, Timeout

from relay_env.support.storage import digest, write_atomically

LOCK_SECONDS = 30  # longer than any kernel takes to compile
_SEAL = hashlib.sha256().digest_size
_faults: set[str] = set()


def report_fault(kind: str, detail: object) -> None:
    """One warning for each kind of fault."""
    if kind not in _faults:
        _faults.add(kind)
        warnings.warn(
            f"relay-env's cache {kind} ({detail}). Results are the same, but take longer. "
            "RELAY_ENV_CACHE sets its folder",
            stacklevel=2,
        )


def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        report_fault("cannot be written", error)
        return False
    return True


@functools.cache
def cache_folder() -> Path:
    """`$RELAY_ENV_CACHE`, else the user's cache folder. It may be missing, full or read-only."""
    with contextlib.suppress(RuntimeError, KeyError, OSError):  # there may be no home folder
        if chosen := os.environ.get("RELAY_ENV_CACHE"):
            return Path(chosen).expanduser().absolute()
        if (usual := platformdirs.user_cache_path("relay-env")).is_absolute():
            return usual
    # Numba unpickles its part, so this folder must be one that nobody else can have prepared.
    report_fault("has no folder of its own", "this user has no home folder")
    try:
        folder = tempfile.mkdtemp(prefix="relay-env-")
    except OSError:
        return Path(os.devnull, "relay-env")
    atexit.register(_remove_if_owner, folder, os.getpid())
    return Path(folder)


def _remove_if_owner(folder: str, process: int) -> None:
    if os.getpid() == process:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def locked(name: str) -> Iterator[bool]:
    """Yields whether the lock is held. After one holder has hung, no other is waited for."""
    hung = "has a lock that is not being released"
    lock = FileLock(cache_folder() / f"{name}.lock", 0 if hung in _faults else LOCK_SECONDS)
    try:
        if is_writable(cache_folder()):
            lock.acquire()
    except Timeout:
        report_fault(hung, lock.lock_file)
    except (OSError, NotImplementedError) as error:  # some file systems have no locks
        report_fault("cannot be written", error)
    try:
        yield lock.is_locked
    finally:
        lock.release()


def write_sealed(path: Path, content: bytes) -> None:
    """With a checksum: damage that still parses would otherwise be a wrong number, or a crash."""
    write_atomically(path, content + hashlib.sha256(content).digest())


def read_sealed(path: Path) -> bytes:
    stored = path.read_bytes()
    if hashlib.sha256(content := stored[:-_SEAL]).digest() != stored[-_SEAL:]:
        raise ValueError(f"{path} fails its checksum")
    return content


def cached_on_disk(key: Any, compute: Callable[[], Any]) -> Any:
    """The JSON value of `compute()`, read from the cache if `key` was computed before."""
    path = cache_folder() / "values" / f"{digest(key)}.json"
    try:
        return json.loads(read_sealed(path))
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:
        report_fault("has a damaged entry", error)
    value = compute()
    try:
        write_sealed(path, json.dumps(value).encode())
    except OSError as error:
        report_fault("cannot be written", error)
    return value
