"""The mutable state that a Python callable can reach: to watch it, put it back, and copy it."""

import collections
import copy
import random
import sysconfig
import types
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from relay_env.support.randomness import call_all, global_random_state

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_PLAIN = str, bytes, int, float, complex, np.generic, types.NoneType, types.ModuleType, range
_CONTAINERS = list, set, collections.deque, bytearray
_LARGEST_ARRAY = 2**20  # bytes; a larger one is taken for a constant
_MOST_ITEMS = 1000  # of one container that are looked into
_ABSENT = object()
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *(str(Path(__file__).parents[2] / name) + "/" for name in ("relay_env", "baselines", "agents")),
)


def _is_own(function: types.FunctionType) -> bool:
    """Whether the user wrote it, rather than a library."""
    return not function.__code__.co_filename.startswith(_LIBRARIES)


def _global_names(code: types.CodeType) -> set[str]:
    inner = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_fixed(thing: Any) -> bool:
    """What no policy keeps its memory in: models, environments, loggers, locks and the like."""
    if isinstance(thing, np.ndarray):
        return thing.nbytes > _LARGEST_ARRAY
    kind = type(thing)
    home = kind.__module__.split(".")[0]
    return (
        any(hasattr(kind, name) for name in ("get_env", "unwrapped", "model_fields", "fileno"))
        or home in ("logging", "threading", "_thread", "numba", "gymnasium", "tqdm", "queue")
        or kind.__name__ in ("Parameter", "Kernel", "BriefKernel", "Launcher")
    )


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _same(old: Any, new: Any) -> bool:
    return old is new or (type(old) is type(new) and isinstance(old, _PLAIN) and bool(old == new))


def _all_same(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(map(_same, old, new))


class Reachable:
    """A snapshot of attributes, closures, defaults, and the globals that the user's code names."""

    def __init__(self, root: Any) -> None:
        self._root = root
        self._watched: list[tuple[Callable[[], list[Any]], list[Any], Callable[[], Any]]] = []
        self._functions: list[types.FunctionType] = []
        self._shared: dict[int, Any] = {}
        self._generators: list[Any] = []
        seen, waiting = {}, [root]
        while waiting:
            thing = waiting.pop()
            if not isinstance(thing, _PLAIN) and id(thing) not in seen:
                seen[id(thing)] = thing
                waiting += self._visit(thing)

    @property
    def has_generators(self) -> bool:
        return bool(self._generators)

    def changed(self) -> bool:
        return not all(_all_same(old, read()) for read, old, _ in self._watched)

    def restore(self) -> None:
        for read, old, write in self._watched:
            if not _all_same(old, read()):
                write()

    def copy(self) -> Any:
        """The callable with state of its own. Random generators and models stay shared."""
        memo = dict(self._shared)
        spaces: dict[int, Any] = {}
        for old in self._functions:
            space = spaces.setdefault(id(old.__globals__), dict(old.__globals__))
            cells = tuple(memo.setdefault(id(c), types.CellType()) for c in old.__closure__ or ())
            memo[id(old)] = types.FunctionType(old.__code__, space, old.__name__, None, cells)
        for old in self._functions:
            new = memo[id(old)]
            for name in ("__defaults__", "__kwdefaults__", "__dict__"):
                setattr(new, name, copy.deepcopy(getattr(old, name), memo))
            for name in _global_names(old.__code__) & old.__globals__.keys():
                if not isinstance(value := old.__globals__[name], _PLAIN):
                    new.__globals__[name] = copy.deepcopy(value, memo)
            for cell in old.__closure__ or ():
                if (value := _contents(cell)) is not _ABSENT:
                    memo[id(cell)].cell_contents = copy.deepcopy(value, memo)
        return copy.deepcopy(self._root, memo)

    def random_state(self) -> Callable[[], None]:
        """A function that rewinds the reachable generators, and the global ones, to now."""
        rewinds = [global_random_state()]
        for generator in self._generators:
            if isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                rewinds.append(partial(setattr, bits, "state", bits.state))
            elif isinstance(generator, random.Random):
                rewinds.append(partial(generator.setstate, generator.getstate()))
            else:
                rewinds.append(partial(generator.set_state, generator.get_state()))
        return partial(call_all, rewinds)

    def _watch(self, read: Callable[[], list[Any]], write: Callable[[], Any]) -> list[Any]:
        self._watched.append((read, now := read(), write))
        return now[:_MOST_ITEMS]

    def _watch_slot(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> list[Any]:
        return self._watch(lambda: [read()], partial(write, read()))

    def _visit(self, thing: Any) -> Iterator[Any]:
        """Watch one object, and yield those that it holds."""
        if isinstance(thing, _GENERATORS) or _is_fixed(thing):
            self._shared[id(thing)] = thing
            self._generators += [thing] * isinstance(thing, _GENERATORS)
        elif isinstance(thing, types.FunctionType):
            yield from self._visit_function(thing) if _is_own(thing) else ()
        elif isinstance(thing, type):
            yield from self._visit_class(thing)
        elif isinstance(thing, types.MethodType):
            yield from (thing.__self__, thing.__func__)
        elif isinstance(thing, np.ndarray):
            self._watch(lambda: [thing.tobytes()], partial(np.copyto, thing, thing.copy()))
        elif isinstance(thing, tuple | frozenset):
            yield from thing
        elif isinstance(thing, dict):
            refill = partial(call_all, [thing.clear, partial(thing.update, dict(thing))])
            yield from self._watch(lambda: [*thing.values()], refill)
        elif isinstance(thing, _CONTAINERS):
            add: Any = thing.update if isinstance(thing, set) else thing.extend
            refill = partial(call_all, [thing.clear, partial(add, list(thing))])
            yield from self._watch(lambda: [*thing], refill)
        else:
            yield from self._visit_object(thing)

    def _visit_object(self, thing: Any) -> Iterator[Any]:
        if isinstance(thing, partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif hasattr(thing, "_version") and hasattr(thing, "copy_"):  # a tensor
            self._watch(lambda: [str(thing.tolist())], partial(thing.data.copy_, thing.clone()))
        elif isinstance(thing, Iterator):  # it can be watched, and perhaps copied, but not put back
            self._watch(partial(_progress_of, thing), lambda: None)
        yield from (type(thing), getattr(thing, "__dict__", None))
        for name in getattr(type(thing), "__slots__", ()):
            read = partial(getattr, thing, name, None)
            yield from self._watch_slot(read, partial(setattr, thing, name))

    def _visit_function(self, function: types.FunctionType) -> Iterator[Any]:
        self._functions.append(function)
        yield from (function.__defaults__, function.__kwdefaults__, function.__dict__)
        for cell in function.__closure__ or ():
            read, write = partial(_contents, cell), partial(setattr, cell, "cell_contents")
            yield from self._watch_slot(read, write)
        space = function.__globals__
        for name in _global_names(function.__code__) & space.keys():
            yield from self._watch_slot(partial(space.get, name), partial(space.__setitem__, name))

    def _visit_class(self, kind: type) -> Iterator[Any]:
        for owner in kind.__mro__:
            members = vars(owner)
            if any(isinstance(m, types.FunctionType) and _is_own(m) for m in members.values()):
                for name in members.keys() - {"__dict__", "__weakref__", "__annotations__"}:
                    read, write = partial(members.get, name), partial(setattr, owner, name)
                    yield from self._watch_slot(read, write)


def _progress_of(iterator: Any) -> list[Any]:
    if frame := getattr(iterator, "gi_frame", None):
        return [frame.f_lasti, *frame.f_locals.values()]
    try:
        return [repr(iterator.__reduce__()[1:])]
    except TypeError:
        return []
