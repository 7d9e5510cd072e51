"""Running plans: skip what is stored, store what finishes, report what fails."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from relay_bench.figures import report
from relay_bench.pool import Failure, Pool
from relay_bench.sweeps import jobs
from relay_bench.sweeps.cluster import Cluster
from relay_bench.sweeps.jobs import Done, Request
from relay_bench.sweeps.plan import Entry, Plan
from relay_bench.sweeps.store import Store, files_of
from relay_env.support.progress import progress_bar
from relay_env.support.threads import usable_cores
from relay_env.support.validation import whole_number

Workers = Pool | Cluster


def run(
    plans: Sequence[Plan], out: Path, workers: int | None = None, scheduler: str | None = None
) -> int:
    """Returns the exit status: 1 if any point failed."""
    store, entries = Store(out), {entry.key: entry for plan in plans for entry in plan.entries}
    for plan in plans:
        store.check_name(plan)
    report.check_can_write(out, [plan._asdict() for plan in plans])
    failures: dict[str, str] = {}
    files = [files_of(plan) for plan in plans]

    def describe() -> None:
        for order, plan in enumerate(plans):
            store.describe(plan, order, failures, files[order])

    try:
        finish(store, entries, failures, workers, scheduler, describe)
    except ConnectionError as error:
        describe()
        kept = sum(store.point(key) is not None for key in entries)
        print(
            f"error: {error}. {kept} finished points are kept: run again to go on", file=sys.stderr
        )
        report.write(out)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from the finished points.", file=sys.stderr)
        return 130
    describe()
    points = filter(None, map(store.point, entries))
    if doubted := sum(any(f.get("unreliable") for f in p["figures"].values()) for p in points):
        print(
            f"warning: {doubted} points have metrics that are marked as unreliable. Raise "
            "max_slots or warmup, or set rare_events",
            file=sys.stderr,
        )
    print(
        f"{len(entries) - len(failures)} done, {len(failures)} failed. Report: {report.write(out)}"
    )
    return 1 if failures else 0


def finish(
    store: Store,
    entries: Mapping[str, Entry],
    failures: dict[str, str],
    workers: int | None,
    scheduler: str | None,
    on_start: Callable[[], None] = lambda: None,
) -> None:
    """Store a point for each key that lacks one, or else add the reason to `failures`."""
    if workers is not None and scheduler:
        raise ValueError("--workers sets local processes: leave it out with --scheduler")
    workers = usable_cores() if workers is None else whole_number("workers", workers, 1, 1024)
    with Cluster(scheduler) if scheduler else Pool(min(workers, len(entries))) as running:
        _retire_outdated(store, entries, running)
        on_start()
        _run_missing(store, entries, running, failures)


def _retire_outdated(store: Store, entries: Mapping[str, Entry], workers: Workers) -> None:
    """A stored point of a user's code holds only if that code plays its first slots as it did."""
    stored = {key: point for key in entries if (point := store.point(key))}
    checks = {
        key: Request(entries[key].job, True) for key in stored if entries[key].job.runs_users_code
    }
    with progress_bar("checking stored points", len(checks)) as advance:
        for key, result in _finished(workers, checks):
            if isinstance(result, Failure) or result.fingerprint != stored[key].get("fingerprint"):
                store.retire(key)
            advance(1)


def _run_missing(
    store: Store, entries: Mapping[str, Entry], workers: Workers, failures: dict[str, str]
) -> None:
    missing = {key: entry.job for key, entry in entries.items() if store.point(key) is None}
    tasks = {key: Request(job, False, store.agents(job)) for key, job in missing.items()}
    stamps = {key: job.stamps() for key, job in missing.items()}
    print(
        f"{len(entries)} points: {len(entries) - len(tasks)} stored, {len(tasks)} to run",
        flush=True,
    )
    with progress_bar("points", len(tasks)) as advance:
        for key, result in _finished(workers, tasks):
            entry = entries[key]
            is_untouched = stamps[key] is not None and entry.job.stamps() == stamps[key]
            if not (is_untouched and entry.job.key() == key):
                result = jobs.EDITED
            if isinstance(result, Failure):
                failures[key] = str(result)
                place = f"{entry.label} at {entry.grid}, seed {entry.job.seed}"
                print(f"failed: {place}: {result}", file=sys.stderr)
            else:
                store.add(key, entry.job, result)
            advance(1)


def _finished(
    workers: Workers, tasks: Mapping[str, Request]
) -> Iterator[tuple[str, Done | Failure]]:
    if isinstance(workers, Cluster):
        return workers.run(tasks) if tasks else iter(())
    return workers.run(jobs.run, {key: (task, {}) for key, task in tasks.items()})
