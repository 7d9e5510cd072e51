"""The versions that a stored result or agent records."""

import contextlib
import platform
from importlib import metadata

VERSION = "0.4.0"  # pyproject.toml reads it from here


def versions(*extra: str) -> dict[str, str]:
    found = {"python": platform.python_version(), "relay-env": VERSION}
    for package in ("gymnasium", "numpy", "numba", *extra):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
