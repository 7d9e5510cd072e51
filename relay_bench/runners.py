"""Where jobs run: in local processes, or on a Dask cluster. Both yield results as they finish."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, TypeAlias

from relay_bench import jobs
from relay_bench.jobs import Done, Job

Work: TypeAlias = Mapping[
    str, tuple[Job, bytes | None]
]  # by key: the job, and its agent if trained
Finished: TypeAlias = Iterator[tuple[str, Done | str]]  # the key, and the result or what went wrong


def _attempt(*arguments: Any) -> Done | str:
    try:
        return jobs.run(*arguments)
    except Exception as error:  # a user's policy can raise anything
        return " ".join(f"{type(error).__name__}: {error}".split())


def _start_worker() -> None:
    """One core for each worker, and no worker outlives a killed sweep."""
    os.environ["RELAY_ENV_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def locally(work: Work, workers: int) -> Finished:
    """Each worker is a pool of one, so that a crash costs one point and not all."""

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)

    waiting, idle = list(work)[::-1], [new_pool() for _ in range(min(workers, len(work)))]
    running: dict[Future[Done | str], tuple[str, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                key, pool = waiting.pop(), idle.pop()
                job, agent = work[key]
                running[pool.submit(_attempt, job, jobs.code_digest(), agent, {})] = key, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                crashed = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_pool() if crashed else pool)
                yield key, "its worker process died" if crashed else future.result()
    finally:
        for child in multiprocessing.active_children() if running else ():
            child.terminate()
        for pool in idle:
            pool.shutdown()


_one_at_a_time = threading.Lock()


def _attempt_alone(*arguments: Any) -> Done | str:
    """Training seeds torch's global generator, so a threaded worker runs one job at a time."""
    with _one_at_a_time:
        return _attempt(*arguments)


def on_dask(work: Work, address: str) -> Finished:
    """Files travel with the jobs, and results come back here. This process listens on no port."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ImportError(
            '--scheduler needs the `cluster` extra: pip install ".[cluster]"'
        ) from None
    with Client(address, timeout=15, set_as_default=False) as client:
        paths = {path for job, _ in work.values() for path in job.files().values()}
        contents = {path: client.submit(bytes, path.read_bytes()) for path in paths}
        futures = {}
        for key, (job, agent) in work.items():
            sent = {role: contents[path] for role, path in job.files().items()}
            futures[
                client.submit(
                    partial(_attempt_alone, job, jobs.code_digest(), agent),
                    sent,
                    key=f"point-{key}",
                )
            ] = key
        for future in as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:  # the job killed one worker after another
                yield futures[future], f"{type(error).__name__}: {error}"
