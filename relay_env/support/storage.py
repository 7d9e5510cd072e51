"""Atomic writes, and hashes of values and files."""

import contextlib
import functools
import hashlib
import json
import os
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

_PAUSES = 0.01, 0.03, 0.1, 0.3, 1, 2  # seconds


def user_path(text: str) -> Path:
    """A path as typed. A leading ~ is the home folder, and stays as it is if there is none."""
    return Path(os.path.expanduser(text))


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a kill leaves the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _when_free(lambda: partial.replace(path), path)
    finally:
        partial.unlink(missing_ok=True)


def _when_free(action: Callable[[], object], path: Path) -> None:
    """Windows refuses to replace a file while a reader or a virus scanner has it open."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            action()
            return
        time.sleep(pause)
    try:
        action()
    except PermissionError as error:
        reason = f"{error.strerror}. Close any program that has it open"
        raise PermissionError(error.errno, reason, str(path)) from None


def digest(value: Any) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def file_stamp(path: Path) -> tuple[int, ...]:
    """It changes with any write to the file, even one that keeps its size and its date."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def file_digest(path: Path) -> str:
    """A hash of a file's content. Python source counts as the same under any line ends."""
    if path.suffix == ".py":
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:24]
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]


@functools.cache
def source_digest(*folders: Path) -> str:
    """A hash of the Python files under `folders`: an edit or an upgrade starts a new cache."""
    return digest([file_digest(file) for top in folders for file in source_files(top)])


def source_files(folder: Path) -> list[Path]:
    """In one order on every system. macOS leaves files such as `._a.py` on some disks."""
    return sorted(folder.rglob("[!.]*.py"), key=Path.as_posix)
