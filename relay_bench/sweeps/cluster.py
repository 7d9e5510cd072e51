"""A sweep's points as tasks of a Dask cluster. The command itself listens on no port."""

import logging
import multiprocessing
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

from relay_bench.pool import Failure, Pool
from relay_bench.sweeps import jobs
from relay_bench.sweeps.jobs import Done, Request

_PATIENCE = 15  # seconds, for a silent scheduler
_MOST_TRIES = 3


class Cluster:
    """A connection to a scheduler. `ConnectionError` says that it or its workers are of no use."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise ImportError(
                '--scheduler needs the `cluster` extra: pip install ".[cluster]"'
            ) from None
        logging.disable(logging.ERROR)  # Dask reports a lost scheduler with pages of tracebacks
        self._client = Client(
            address, timeout=_PATIENCE, set_as_default=False, direct_to_workers=False
        )
        self._address, self._sweep = address, uuid4().hex
        self._files: dict[Path, Any] = {}  # a future of each one's content
        self._unfit: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.close(timeout=2)
        logging.disable(logging.NOTSET)

    def run(self, tasks: Mapping[str, Request]) -> Iterator[tuple[str, Done | Failure]]:
        """Yield each task's key and result, as they finish."""
        from distributed import as_completed

        tries = Counter[str]()
        workers = self._fit_workers()
        keys = {self._submit(task, workers): key for key, task in tasks.items()}
        for future in (pending := as_completed(keys, loop=self._client.loop)):
            key = keys.pop(future)
            try:
                result = future.result()
            except (Exception, CancelledError) as error:  # a worker is unfit, or was lost
                workers, tries[key] = self._fit_workers(), tries[key] + 1
                if tries[key] < _MOST_TRIES:
                    keys[again := self._submit(tasks[key], workers)] = key
                    pending.add(again)
                    continue
                result = Failure(
                    f"{error}. The scheduler needs relay-env too", type(error).__name__
                )
            yield key, result

    def _submit(self, task: Request, workers: list[str] | None) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a file, once
            for path in {*task.job.files().values()} - self._files.keys():
                self._files[path] = self._client.submit(bytes, path.read_bytes(), pure=False)
        sent = {role: self._files[path] for role, path in task.job.files().items()}
        arguments = self._sweep, jobs.code_digest(), _Opaque(task), sent
        return self._client.submit(run_on_worker, *arguments, workers=workers, pure=False)

    def _fit_workers(self) -> list[str] | None:
        """Those with this version of relay-env, or None if all have it, so that others may join."""
        try:
            versions = self._client.run(jobs.code_digest, on_error="return", callback_timeout=90)
        except Exception:  # each layer of Dask has its own way to report it
            raise ConnectionError(f"lost the Dask scheduler at {self._address}") from None
        fit = [name for name, version in versions.items() if version == jobs.code_digest()]
        for name in versions.keys() - {*fit} - self._unfit:
            self._unfit.add(name)
            problem = f"cannot import relay-env ({versions[name]})"
            if isinstance(versions[name], str):
                problem = "has another version of relay-env"
            print(f"warning: worker {name} {problem}, and gets no work", file=sys.stderr)
        if not versions:
            print(f"waiting for workers to join {self._address}", file=sys.stderr)
        elif not fit:
            raise ConnectionError("no worker has this version of relay-env: install it")
        return fit if len(fit) < len(versions) else None


class _Opaque:
    """Dask looks for futures inside tuples, and would rebuild the named ones of a task."""

    def __init__(self, task: Request) -> None:
        self.task = task


_pools: dict[str, Pool] = {}  # on a worker: that of the sweep which it last served
_one_at_a_time = threading.Lock()


def run_on_worker(sweep: str, version: str, held: _Opaque, sent: Mapping[str, bytes]) -> Any:
    """Run a task in a child process, so that a crash does not take the worker's other tasks."""
    if version != jobs.code_digest():
        raise RuntimeError("this worker has another version of relay-env")
    with _one_at_a_time:
        if sweep not in _pools:  # a new process, which has imported no module of another sweep
            while _pools:
                _pools.popitem()[1].close()
            multiprocessing.current_process().daemon = False  # a daemon may start no child
            _pools[sweep] = Pool(1)
        ((_, result),) = _pools[sweep].run(jobs.run, {0: (held.task, sent)})
        return result
