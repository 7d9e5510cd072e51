"""Handing a sweep's points to Dask workers, one at a time and only to those that are fit.

Every task is Python's own `eval` on text and bytes. So the scheduler needs nothing of ours, and a
worker that lacks the package can say so. This process listens on no port.
"""

import contextlib
import logging
import pickle
import sys
import time
import uuid
import warnings
from asyncio import CancelledError
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from relay_bench.sweeps import jobs
from relay_bench.sweeps.jobs import Done, Job

_PATIENCE = 15  # seconds, for a silent scheduler and for a fit worker where all are unfit
_MOST_LOSSES = 3  # of the worker that ran a point
_TASKS_PER_WORKER, _MOST_DEMAND = 10, 640  # Dask takes a new task for ½ s, and aims for 5 s
# By the modules' first names, so that a worker of any release can say which version it has.
_CALL = "__import__('importlib').import_module('relay_bench.{}').{}"


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            '--scheduler needs the `cluster` extra: pip install ".[cluster]"'
        ) from None
    logging.disable(logging.ERROR)  # Dask reports a lost scheduler with pages of tracebacks
    client = None
    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False, direct_to_workers=False)
        yield client
    finally:
        with contextlib.suppress(Exception):
            if client:
                client.close(timeout=2)
        logging.disable(logging.NOTSET)


@dataclass
class _Worker:
    task: Any  # its check, or its point, or None while it is free
    key: str | None = None
    problem: str = ""
    files: set[Path] = field(default_factory=set)


class Dispatcher:
    def __init__(
        self, client: Any, address: str, work: Mapping[str, tuple[Job, bytes | None]]
    ) -> None:
        self._client, self._address, self._work = client, address, work
        self._sweep, self._waiting = uuid.uuid4().hex, deque(work)
        self._workers: dict[str, _Worker] = {}
        self._names: dict[Path, str] = {}
        self._losses: Counter[str] = Counter()
        self._demand: list[Any] = []

    def run(self) -> Iterator[tuple[str, Done | str]]:
        left, last_hope, said = len(self._work), time.monotonic(), False
        try:
            while left:
                for finished in self._look():
                    left -= 1
                    yield finished
                self._show_demand(left)
                if not self._workers and not said:
                    said = True
                    print(f"waiting for workers to join {self._address}", file=sys.stderr)
                if not self._workers or not all(w.problem for w in self._workers.values()):
                    last_hope = time.monotonic()
                elif time.monotonic() - last_hope > _PATIENCE / 3:
                    raise ConnectionError("no worker has this version of relay-env: install it")
                time.sleep(0.05)
        finally:
            self._demand.clear()
            with contextlib.suppress(Exception):
                fit = [name for name, worker in self._workers.items() if not worker.problem]
                code = _CALL.format("remote", f"finish({self._sweep!r})")
                self._client.run(eval, code, {}, workers=fit, on_error="ignore", callback_timeout=2)

    def _show_demand(self, points: int) -> None:
        """An adaptive cluster counts waiting tasks, so some wait for a worker that never comes."""
        del self._demand[(wanted := min(points * _TASKS_PER_WORKER, _MOST_DEMAND)) :]
        self._demand += [
            self._submit(self._sweep, "jobs", "", "demand")
            for _ in range(len(self._demand), wanted)
        ]

    def _look(self) -> list[tuple[str, Done | str]]:
        """Notice who joined, left or finished, and give each free worker a point."""
        present, finished = self._present(), []
        for name in present.keys() - self._workers.keys():
            self._workers[name] = _Worker(self._submit(name, "jobs", "code_digest()"))
        for name, worker in list(self._workers.items()):
            if name not in present:
                finished += self._lose(name)
            elif worker.task is not None and worker.task.done():
                finished += self._collect(name, worker)
            if (
                name in self._workers
                and worker.task is None
                and not worker.problem
                and self._waiting
            ):
                finished += self._assign(name, worker, self._waiting.popleft())
        return finished

    def _present(self) -> Any:
        try:
            if self._client.status == "running":
                return self._client.nthreads(callback_timeout=_PATIENCE)
        except Exception:  # each layer of Dask has its own way to report it
            pass
        raise ConnectionError(f"lost the Dask scheduler at {self._address}")

    def _submit(
        self, worker: str, module: str, call: str, kind: str = "eval", **values: Any
    ) -> Any:
        """Dask learns how long each `kind` of task takes, so the demand has a kind of its own."""
        code = _CALL.format(module, call)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a file, once for each worker
            try:
                return self._client.submit(
                    eval, code, values, workers=[worker], key=f"{kind}-{uuid.uuid4().hex}"
                )
            except Exception:
                raise ConnectionError(f"lost the Dask scheduler at {self._address}") from None

    def _assign(self, name: str, worker: _Worker, key: str) -> list[tuple[str, Done | str]]:
        """Returns the point as failed if its files are no longer those that its key names."""
        job, agent = self._work[key]
        stamps = job.stamps()
        if not job.still_is(key):
            return [(key, jobs.EDITED)]
        paths = job.files()
        for path in paths.values():
            self._names.setdefault(path, f"{len(self._names)}{path.suffix}")
        contents = {self._names[p]: p.read_bytes() for p in {*paths.values()} - worker.files}
        if job.stamps() != stamps:
            return [(key, jobs.EDITED)]
        names = {role: self._names[path] for role, path in paths.items()}
        request = pickle.dumps((job, jobs.code_digest(), agent, names, contents))
        worker.task = self._submit(name, "remote", f"run({self._sweep!r}, data)", data=request)
        worker.key = key
        worker.files.update(paths.values())
        return []

    def _collect(self, name: str, worker: _Worker) -> list[tuple[str, Done | str]]:
        task, key, error = worker.task, worker.key, None
        answer: Any = None
        try:
            answer = task.result(timeout=_PATIENCE)
        except (Exception, CancelledError) as raised:
            error = raised
        if error and name not in self._present():
            return self._lose(name)
        worker.task = worker.key = None
        if key is not None:
            worker.files = set() if error else worker.files
            return [(key, f"{type(error).__name__}: {error}" if error else pickle.loads(answer))]
        if error or answer != jobs.code_digest():
            worker.problem = (
                f"cannot import relay-env ({error})"
                if error
                else "has another version of relay-env"
            )
            print(f"warning: worker {name} {worker.problem}, and gets no work", file=sys.stderr)
        return []

    def _lose(self, name: str) -> list[tuple[str, Done | str]]:
        if (key := self._workers.pop(name).key) is None:
            return []
        self._losses[key] += 1
        if self._losses[key] >= _MOST_LOSSES:
            return [(key, f"{_MOST_LOSSES} Dask workers died while they ran it")]
        self._waiting.append(key)
        return []
