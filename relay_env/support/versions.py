"""The versions that a stored result or agent records."""

import contextlib
import platform
from importlib import metadata


def versions(*extra: str) -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("relay-env", "gymnasium", "numpy", "numba", *extra):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
