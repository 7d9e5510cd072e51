"""The tables and plots of scores on several tasks, for the benchmark and the leaderboard."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from relay_bench import records
from relay_bench.figures import plotting
from relay_bench.suite.scores import ByTask, mean_of, resampled
from relay_bench.suite.tasks import LOWEST_SCORE
from relay_env.support.table import Table

_SCORE = "Score (0: published, 1: best)"


def names_of(stem: str) -> list[str]:
    plots = (plotting.names_of(f"{stem}_{plot}") for plot in ("scores", "profile"))
    tables = [f"{stem}.{kind}" for kind in ("json", "csv", "md", "tex")]
    return tables + [name for names in plots for name in names]


def files(
    stem: str,
    table: Table,
    points: Sequence[records.Point],
    scores: Mapping[str, ByTask],
    title: str = "",
) -> dict[str, bytes | str]:
    """The content of each of `names_of(stem)`. `scores` are by the policy's label."""
    scores = {label: by_task for label, by_task in scores.items() if by_task}
    return {
        **records.table_files(stem, points),
        f"{stem}.md": table.markdown() + "\n",
        f"{stem}.tex": table.latex(),
        **plotting.files_of(_by_task(scores, title), f"{stem}_scores"),
        **plotting.files_of(_profile(scores, title), f"{stem}_profile"),
    }


def _by_task(scores: Mapping[str, ByTask], title: str) -> Axes:
    """A row for each task, with each policy's mean score and its interval."""
    tasks = list(dict.fromkeys(task for by_task in scores.values() for task in by_task))
    with plotting.drawn(_SCORE, "", title=title) as plot:
        for index, (label, by_task) in enumerate(scores.items()):
            mean, low, high = np.array([*map(mean_of, by_task.values())]).T
            places = np.array([*map(tasks.index, by_task)]) + 0.7 * (
                (index + 0.5) / len(scores) - 0.5
            )
            look: Any = plotting.style(index) | {"linestyle": "", "markersize": 3}
            plot.axes.hlines(places, low, high, look["color"], linewidth=0.7)
            plot.line(label, mean.tolist(), places.tolist(), **look)
        plot.axes.set_yticks(range(len(tasks)), [task.removesuffix("-v0") for task in tasks])
        plot.axes.set_yticks(np.arange(len(tasks) - 1) + 0.5, minor=True)
        plot.axes.grid(False, "major", "y")
        plot.axes.grid(True, "minor", "y")
        plot.axes.tick_params("y", which="both", length=0)
        plot.axes.set_ylim(max(len(tasks), 1) - 0.5, -0.5)
        plot.axes.update_datalim([(0, 0), (1, 0)])
        plot.height = 0.8 + 0.3 * len(tasks)
    return plot.axes


def _profile(scores: Mapping[str, ByTask], title: str) -> Axes:
    """The performance profile: the share of runs above each score, with a bootstrap band."""
    means = [run.mean for each in scores.values() for runs in each.values() for run in runs]
    lowest = max(min([0.0, *means]), LOWEST_SCORE) - 0.02
    thresholds = np.linspace(lowest, max([1.0, *means]) + 0.05, 300)
    with plotting.drawn(_SCORE, "Share of runs above that score", title=title) as plot:
        for index, (label, by_task) in enumerate(scores.items()):
            shares = (resampled(by_task)[:1001, :, None] > thresholds).mean(axis=1)
            look = plotting.style(index) | {"marker": ""}
            band = np.quantile(shares[1:], [0.025, 0.975], axis=0)
            plot.axes.fill_between(thresholds, *band, color=look["color"], alpha=0.15, linewidth=0)
            plot.line(label, thresholds.tolist(), shares[0], **look)
    return plot.axes
