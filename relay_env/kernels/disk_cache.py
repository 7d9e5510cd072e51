"""Numba's cache of machine code, in our folder, checked before use, and never fatal."""

import contextlib
import pickle
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from numba.core import caching, serialize
from numba.core.compiler import CompileResult

from relay_env.support.cache import read_sealed, report_fault, write_sealed


class _SealedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    needs_runtime = False  # whether an entry that was read calls into Numba's

    def _load_data(self, name: str) -> Any:
        stored = read_sealed(Path(self._data_path(name)))
        self.needs_runtime |= b"NRT_" in stored
        return pickle.loads(stored)

    def _save_data(self, name: str, data: Any) -> None:
        write_sealed(Path(self._data_path(name)), serialize.dumps(data))


class DiskCache(caching.NullCache):  # type: ignore[misc]
    """For one function. Its index is not safe against two writers, so saving needs `may_save`.

    Code for the `foreign` classes is not kept: it may rest on any file or value of the user's.
    """

    may_save = False

    def __init__(
        self, function: Callable[..., Any], folder: Path, foreign: Collection[str] = ()
    ) -> None:
        self._folder, self._foreign = folder, foreign
        self._files = _SealedFiles(str(folder), function.__name__, source_stamp=None)

    def _is_foreign(self, signature: Any) -> bool:
        return any(f"{name}(" in str(signature) for name in self._foreign)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._is_foreign(signature):
            return None
        try:
            stored = self._files.load(_key(signature, context.codegen()))
            if stored is None:
                return None
            if self._files.needs_runtime:  # it takes half a second to start
                context.refresh()
            result = CompileResult._rebuild(context, *stored)
            if tuple(result.signature.args) != tuple(signature):
                raise ValueError("the index names the wrong entry")
            return result
        except NotADirectoryError:
            return None
        except Exception as error:  # a damaged pickle can raise anything
            report_fault("has a damaged entry", f"in {self._folder}: {error!r}")
            with contextlib.suppress(OSError):
                self._files.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if self.may_save and not self._is_foreign(signature):
                self._folder.mkdir(parents=True, exist_ok=True)
                self._files.save(_key(signature, result.codegen), result._reduce())
        except OSError as error:
            report_fault("cannot be written", error)


def _key(signature: Any, codegen: Any) -> Any:
    """Text, so that reading the index imports nothing."""
    return str(signature), codegen.magic_tuple()
