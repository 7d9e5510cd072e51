"""Worker processes in which a crash costs one task, and which never outlive their command."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import types
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple, Self, TypeVar

Key = TypeVar("Key")
_SPAWN = multiprocessing.get_context("spawn")


class Failure(NamedTuple):
    """What a task gives in place of its result."""

    reason: str
    kind: str = ""  # the name of the exception's class, if it raised one

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}" if self.kind else self.reason


class Pool:
    """Each process has an executor of its own, since a crash ends all the tasks of an executor."""

    def __init__(self, workers: int) -> None:
        self._lifeline, self._held_end = _SPAWN.Pipe(duplex=False)
        self._idle = [
            self._new_worker() for _ in range(workers)
        ]  # they start with their first task

    def _new_worker(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, _SPAWN, _prepare, (self._lifeline,))

    def run(
        self, function: Callable[..., Any], tasks: Mapping[Key, tuple[Any, ...]]
    ) -> Iterator[tuple[Key, Any]]:
        """Yield each task's key with `function(*arguments)` or a `Failure`, as they finish."""
        waiting, second_tries = deque(tasks), set[Key]()
        running: dict[Future[Any], tuple[Key, ProcessPoolExecutor]] = {}
        while waiting or running:
            while waiting and self._idle:
                worker, key = self._idle.pop(), waiting.popleft()
                try:
                    with _without_main():
                        running[worker.submit(_guarded, function, *tasks[key])] = key, worker
                except BrokenProcessPool:  # it was killed while it was idle
                    waiting.appendleft(key)
                    self._idle.append(self._new_worker())
            # On Windows, Ctrl-C cannot end a wait that has no timeout.
            for future in wait(running, 0.5, FIRST_COMPLETED).done:
                key, worker = running.pop(future)
                has_died = isinstance(future.exception(), BrokenProcessPool)
                self._idle.append(self._new_worker() if has_died else worker)
                if not has_died:
                    yield key, future.result()
                elif key in second_tries:
                    yield key, Failure("its worker process died")
                else:  # it may have been killed from outside, through no fault of the task
                    second_tries.add(key)
                    waiting.appendleft(key)

    def close(self) -> None:
        """End the processes, also in the middle of a task."""
        for worker in self._idle:
            worker.shutdown(wait=False)
        self._held_end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """A new process would first run the user's script again, and so start workers of its own."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _prepare(lifeline: Any) -> None:
    """A worker uses one core, leaves the terminal to its command, and ends when that does."""
    os.environ.update(RELAY_ENV_THREADS="1", OMP_NUM_THREADS="1", RELAY_ENV_PROGRESS="0")
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        os.setsid()  # a task's signal to its process group then reaches no one else
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    threading.Thread(target=_end_with_command, args=(lifeline,), daemon=True).start()


def _end_with_command(lifeline: Any) -> None:
    try:
        lifeline.recv()  # nothing is ever sent, so this waits until the other end is closed
    finally:
        os._exit(1)


def _guarded(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except BaseException as error:  # a user's policy can raise anything, SystemExit too
        return Failure(" ".join(str(error).split()), type(error).__name__)
