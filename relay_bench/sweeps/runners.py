"""Where jobs run: in local processes, or on a Dask cluster. Both yield results as they finish."""

import contextlib
import queue
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias

from relay_bench.sweeps import cluster, jobs
from relay_bench.sweeps.isolation import Isolated
from relay_bench.sweeps.jobs import Done, Job

Work: TypeAlias = Mapping[str, tuple[Job, bytes | None]]  # by key: the job, and any trained agent
Finished: TypeAlias = Iterator[tuple[str, Done | str]]  # the key, and the result or what went wrong


def locally(work: Work, workers: int) -> Finished:
    children = [Isolated() for _ in range(min(workers, len(work)))]
    idle: queue.SimpleQueue[Isolated] = queue.SimpleQueue()
    for child in children:
        idle.put(child)

    def attempt(key: str, job: Job, agent: bytes | None) -> Done | str:
        child, stamps = idle.get(), job.stamps()
        try:
            if not job.still_is(key):
                return jobs.EDITED
            result = child.run(job, jobs.code_digest(), agent, {})
            if job.stamps() == stamps:
                return result
            child.restart()  # it may have imported the edited code
            return jobs.EDITED
        finally:
            idle.put(child)

    with ThreadPoolExecutor(len(children) or 1) as pool:
        try:
            keys = {pool.submit(attempt, key, *item): key for key, item in work.items()}
            finished: queue.SimpleQueue[Future[Done | str]] = queue.SimpleQueue()
            for future in keys:
                future.add_done_callback(finished.put)
            while keys:
                with contextlib.suppress(queue.Empty):  # on Windows, Ctrl-C cannot end a wait
                    future = finished.get(timeout=0.5)
                    yield keys.pop(future), future.result()
        finally:
            for child in children:
                child.close()


def on_dask(work: Work, address: str) -> Finished:
    """Raises `ConnectionError` if the scheduler is lost, or no worker can do the work."""
    with cluster.connected(address) as client:
        yield from cluster.Dispatcher(client, address, work).run()
