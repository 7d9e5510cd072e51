"""Running plans: skip what is stored, store what finishes, report what fails."""

import sys
from collections.abc import Sequence
from pathlib import Path

from relay_bench.figures import report
from relay_bench.sweeps import jobs, runners
from relay_bench.sweeps.plan import Plan
from relay_bench.sweeps.store import Store
from relay_env.support.progress import progress_bar
from relay_env.support.threads import usable_cores
from relay_env.support.validation import whole_number


def run(
    plans: Sequence[Plan], out: Path, workers: int | None = None, scheduler: str | None = None
) -> int:
    """Returns the exit status: 1 if any point failed."""
    if workers is not None and scheduler:
        raise ValueError("--workers sets local processes: leave it out with --scheduler")
    workers = usable_cores() if workers is None else whole_number("workers", workers, 1, 1024)
    store = Store(out)
    entries = {entry.key or entry.job.key(): entry for plan in plans for entry in plan.entries}
    work = {
        key: (e.job, store.agent(e.job)) for key, e in entries.items() if store.point(key) is None
    }
    failures: dict[str, str] = {}

    def describe() -> None:
        for order, plan in enumerate(plans):
            store.describe(plan, order, failures)

    describe()
    print(
        f"{len(entries)} points: {len(entries) - len(work)} stored, {len(work)} to run", flush=True
    )
    finished = (
        runners.on_dask(work, scheduler) if scheduler and work else runners.locally(work, workers)
    )
    try:
        with progress_bar("points", len(work)) as advance:
            for key, result in finished:
                entry = entries[key]
                if not (isinstance(result, str) or entry.job.still_is(key)):
                    result = jobs.EDITED
                if isinstance(result, str):
                    failures[key] = result
                    print(
                        f"failed: {entry.label} at {entry.grid}, seed {entry.job.seed}: {result}",
                        file=sys.stderr,
                    )
                else:
                    store.add(key, entry.job, result)
                advance(1)
    except ConnectionError as error:
        describe()
        kept = sum(store.point(key) is not None for key in entries)
        report.write(out)
        print(
            f"error: {error}. {kept} finished points are kept: run again to go on", file=sys.stderr
        )
        return 1
    describe()
    points = filter(None, map(store.point, entries))
    if doubted := sum(any(f.get("unreliable") for f in p["figures"].values()) for p in points):
        print(
            f"warning: {doubted} points have intervals that are marked as unreliable. Raise "
            "max_slots or warmup, or set rare_events",
            file=sys.stderr,
        )
    print(
        f"{len(entries) - len(failures)} done, {len(failures)} failed. Report: {report.write(out)}"
    )
    return 1 if failures else 0
