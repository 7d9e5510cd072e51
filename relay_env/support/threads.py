"""A fork-safe pool of sleeping threads. Kernels release the GIL, so plain threads run them."""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait

from relay_env.support.validation import whole_number

MAX_THREADS = 256


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(requested: int | None) -> int:
    """`requested`, else `$RELAY_ENV_THREADS`, else the usable cores up to 4."""
    if requested is not None:
        return whole_number("threads", requested, 1, MAX_THREADS)
    text = os.environ.get("RELAY_ENV_THREADS", "").strip() or str(min(usable_cores(), 4))
    return whole_number("RELAY_ENV_THREADS", int(text) if text.isdigit() else text, 1, MAX_THREADS)


def split(rows: int, parts: int) -> list[tuple[int, int]]:
    """At most `parts` nearly equal ranges that cover `rows`."""
    parts = max(1, min(rows, parts))
    return list(itertools.pairwise(rows * part // parts for part in range(parts + 1)))


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One per process id: a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(MAX_THREADS, "relay-env")


def run_together(tasks: Sequence[Callable[[], object]]) -> None:
    """Run all tasks. The caller takes over any not yet begun, so busy cores cost nothing."""
    futures = [_pool(os.getpid()).submit(task) for task in tasks[1:]]
    try:
        tasks[0]()
        for task, future in zip(tasks[1:], futures, strict=True):
            task() if future.cancel() else future.result()
    finally:
        wait([future for future in futures if not future.cancel()])
