"""How kernels are compiled, cached and called."""

import contextlib
import functools
import gc
import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import event
from numba.extending import overload

from relay_env.kernels import linking
from relay_env.kernels.records import Constant as Constant
from relay_env.kernels.records import Function as Function
from relay_env.kernels.records import by_address as by_address
from relay_env.kernels.records import keeps_constants as keeps_constants
from relay_env.kernels.records import plain as plain
from relay_env.kernels.records import type_of
from relay_env.support.cache import cache_folder, locked, report_fault
from relay_env.support.storage import digest, file_digest, source_files
from relay_env.support.versions import VERSION

# Kernels never allocate. Without Numba's runtime, passing an array costs no atomic reference count.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER = _OPTIONS | linking.INNER | {"no_cpython_wrapper": True}
_PACKAGE = Path(__file__).parent.parent
_OURS = "relay_env", "baselines", "agents"
_MARK = re.compile(rb"numba|kernels\.compiler")
_compiling = threading.RLock()


def compiled(function: Function) -> Function:
    """Mark a function that kernels call. Python cannot call it."""
    return cast(Function, numba.njit(forceinline=False, **_INNER)(function))  # or it is inherited


def inlined(function: Function) -> Function:
    """Like `compiled`, for a small function that should vanish into its caller."""
    jit = numba.njit(forceinline=True, **_INNER)
    return cast(Function, jit(function))


_implementations: dict[Callable[..., Any], dict[type, Callable[..., Any]]] = {}
_in_use: set[tuple[Callable[..., Any], type]] = set()
_foreign: set[str] = set()  # the classes that code from outside the package implements


def operation(default: Function) -> Function:
    """Declare a compiled function whose body depends on the NamedTuple class of argument one."""
    table = _implementations[default] = {}

    def choose(*arguments: Any) -> Callable[..., Any]:
        _in_use.add((default, owner := arguments[0].instance_class))
        return table.get(owner, default)

    overload(default, jit_options=_INNER | {"forceinline": True}, strict=False)(choose)
    return default


def implements(declared: Callable[..., Any], owner: type) -> Callable[[Function], Function]:
    """Give an `operation` its body for one class."""

    def register(function: Function) -> Function:
        if (declared, owner) in _in_use:
            raise ValueError(f"{owner.__name__} has been compiled already: define the class anew")
        if function.__module__.split(".")[0] not in _OURS:
            _foreign.add(owner.__name__)
        _implementations[declared][owner] = function
        return function

    return register


@functools.cache
def _sources(package: Path) -> list[str]:
    """A hash of each file that can put code or constants into a kernel."""
    return [file_digest(file) for file in source_files(package) if _MARK.search(file.read_bytes())]


class Kernel:
    """A function that Python calls: compiled on first use, cached on disk, run without the GIL."""

    _releases_gil = True

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, file = function, Path(function.__code__.co_filename)
        self._packages = [top for name in _OURS if (top := _PACKAGE.parent / name) in file.parents]

    def __call__(self, *arguments: Any) -> Any:
        return self.bind(*arguments)(*arguments)

    def bind(self, *arguments: Any) -> Callable[..., Any]:
        """The machine code for these argument types. Calling it skips Numba's type checks."""
        signature = tuple(map(type_of, arguments))
        with _compiling:
            dispatcher = self.dispatcher
            if signature not in dispatcher.overloads:
                # Workers that start together wait for the one that compiles.
                with (
                    locked(self._function.__name__) as dispatcher._cache.may_save,
                    _announced(bool(self._packages)),
                ):
                    dispatcher.compile(signature)
            return cast(Callable[..., Any], dispatcher.overloads[signature].entry_point)

    @functools.cached_property
    def dispatcher(self) -> Any:
        """Numba's, which checks the types of every call, and compiles for new ones."""
        linking.refuse_unusable_settings()
        file = Path(self._function.__code__.co_filename)
        if not self._packages:  # a user's kernel may rest on any file or value, so it is never kept
            return numba.njit(nogil=self._releases_gil, **_OPTIONS)(self._function)
        dispatcher = numba.njit(nogil=self._releases_gil, **_OPTIONS, **linking.OUTER)(
            self._function
        )
        own = [file_digest(file), *map(_sources, self._packages)]
        tools = VERSION, numba.__version__, sys.version, linking.settings(), bool(linking.OUTER)
        name = digest([_sources(_PACKAGE), own, self._function.__qualname__, tools])
        try:
            from relay_env.kernels.disk_cache import DiskCache

            folder = cache_folder() / "kernels" / name
            dispatcher._cache = DiskCache(self._function, folder, _foreign)
        except (ImportError, AttributeError, TypeError) as error:  # it rests on Numba's insides
            report_fault(f"cannot keep kernels under Numba {numba.__version__}", repr(error))
        return dispatcher


class BriefKernel(Kernel):
    """One that takes microseconds, and so keeps the GIL: winning it back would cost more."""

    _releases_gil = False


@functools.cache
def _say_compiling() -> None:
    print("relay-env: compiling kernels; later runs load them from the cache", file=sys.stderr)


@contextlib.contextmanager
def _announced(is_cached: bool) -> Iterator[None]:
    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            if is_cached:
                _say_compiling()

        def on_end(self, _: Any) -> None:
            pass

    collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects, and few of them are garbage
    try:
        with event.install_listener("numba:compile", Listener()):
            yield
    finally:
        if not gc.get_freeze_count():  # make them old at once, without a visit to each
            gc.freeze()
            gc.unfreeze()
        if collecting:
            gc.enable()


if hasattr(os, "register_at_fork"):  # a child must not inherit a half-finished compilation
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )
