"""`benchmark`: a sweep whose points are a learner's runs on the suite."""

import itertools
import os
import tempfile
from pathlib import Path

from relay_bench import records
from relay_bench.figures import score_report
from relay_bench.output import Output
from relay_bench.suite.learner import Learner, Train, is_outdated
from relay_bench.suite.scores import Run, Scores
from relay_bench.suite.tasks import SUITE, Task
from relay_bench.sweeps import sweeping
from relay_bench.sweeps.jobs import Job, Stop
from relay_bench.sweeps.plan import Entry
from relay_bench.sweeps.store import Store
from relay_env.support.validation import whole_number

SEEDS_APART, _MOST_SEEDS = 1_000_000, 100


def benchmark(
    train: Train,
    seeds: int | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    quick: bool = False,
    name: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Scores:
    """Train a learner on every task of `SUITE`, and score it.

    Each run has a worker process with one core. A run that fails, or that takes over 1% more steps
    than its budget, is reported while the others finish, and there is then no overall score.

    Args:
        train: A function of a task and a seed. It trains on environments from the task, and returns
            anything that `relay_env.evaluate` takes, or a pair of that and its `wrap`.
        seeds: The runs on each task: by default 5, or 1 with `quick`. Their seeds are a million
            apart.
        out: A folder for the tables and plots. Finished runs are kept there, so that the same call
            goes on after an interruption. With None, nothing is kept.
        quick: Whether only to check the code, with a small budget and a short evaluation.
        name: The learner's name in the tables.
        workers: The local processes, by default one for each core.
        scheduler: The address of a Dask scheduler to run on.

    Returns:
        The `Scores`, which print as a table.

    Examples:
        >>> def train(task, seed):
        ...     return baselines.published(task)
        >>> scores = relay_bench.benchmark(train, quick=True)  # doctest: +ELLIPSIS
        8 points...
    """
    count = whole_number("seeds", (1 if quick else 5) if seeds is None else seeds, 1, _MOST_SEEDS)
    label = str(name or "Your learner")
    entries = _entries(train, label, [task.quick() if quick else task for task in SUITE], count)
    stem = "quick" if quick else "benchmark"
    with tempfile.TemporaryDirectory() as scratch:
        store, reasons = Store(Path(scratch if out is None else out)), dict[str, str]()
        (output := Output(store.folder, stem)).check(score_report.names_of(stem))
        for key in entries:
            if (point := store.point(key)) and is_outdated(point):
                store.retire(key)
        sweeping.finish(store, entries, reasons, workers, scheduler)
        points = [point for key in entries if (point := store.point(key))]
    failures = {
        f"{entry.network}, seed {entry.job.seed}": reasons[key]
        for key, entry in entries.items()
        if key in reasons
    }
    scores = Scores(label, [*map(_run_of, points)], failures, bool(quick))
    if out is not None:
        drawn = {each.label: each.by_task for each in scores.with_references()}
        rows = [{"policy": scores.label, **point} for point in points]
        files = score_report.files(
            stem, scores.table(), rows, drawn, "Quick check: no result" if quick else ""
        )
        output.write(files | {f"{stem}.json": scores.as_json()})
    return scores


def _entries(train: Train, label: str, tasks: list[Task], seeds: int) -> dict[str, Entry]:
    entries = {}
    for learner, run in itertools.product(Learner.on_each(train, tasks), range(seeds)):
        task = learner.task
        job = Job(task.config, learner, run * SEEDS_APART, Stop())
        entries[job.key()] = Entry(label, task.id, {"task": task.id}, job, job.key(), run, "")
    return entries


def _run_of(point: records.Point) -> Run:
    score, reward = records.estimate(point, "score"), records.estimate(point, "reward").mean
    counts = point["steps"], point["assisted"], point["seconds"]
    return Run(point["task"], point["training_seed"], score, reward, *counts)
