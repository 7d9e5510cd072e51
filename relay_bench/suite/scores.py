"""The scores of one learner on the suite, after Agarwal et al. (2021)."""

import dataclasses
import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import scipy  # its parts load at their first use

from relay_bench.suite.tasks import LOWEST_SCORE, SUITE, VERSION
from relay_env import Estimate
from relay_env.support.arrays import FloatArray
from relay_env.support.display import number
from relay_env.support.table import Table
from relay_env.support.versions import versions

FORMAT = 1
_REFERENCES, _RESAMPLES = Path(__file__).with_name("references"), 10_000
ByTask = Mapping[str, Sequence[Estimate]]  # the scores of each task's runs


class Run(NamedTuple):
    """One training run on one task.

    Attributes:
        task: The task's id.
        seed: The seed that `train` was given.
        score: Its score, with the interval of the evaluation.
        reward: Its mean reward per slot.
        steps: The steps that its environments took in training.
        assisted: Whether it was trained or evaluated on another observation than the default.
        seconds: The time that `train` took.
    """

    task: str
    seed: int
    score: Estimate
    reward: float
    steps: int
    assisted: bool
    seconds: float


def resampled(by_task: ByTask) -> FloatArray:
    """[sample, run]: the scores, and then a bootstrap that draws each task's runs apart.

    A task's runs met the same channels, so one draw of the evaluation's error moves them all.
    """
    rng, parts = np.random.default_rng(0), []
    for runs in by_task.values():
        mean, _, high = np.array(runs).T
        drawn = rng.integers(len(runs), size=(_RESAMPLES, len(runs)))
        errors = rng.standard_normal((_RESAMPLES, 1)) * (high - mean)[drawn] / 1.96
        parts.append(np.vstack([mean, (mean[drawn] + errors).clip(LOWEST_SCORE)]))
    return np.hstack(parts)


def _estimate(by_task: ByTask, statistic: Callable[[FloatArray], FloatArray]) -> Estimate:
    values = statistic(resampled(by_task))
    low, high = np.quantile(values[1:], [0.025, 0.975]).tolist()
    return Estimate(mean := float(values[0]), min(low, mean), max(high, mean))


def mean_of(runs: Sequence[Estimate]) -> Estimate:
    return _estimate({"": runs}, lambda scores: scores.mean(axis=1))


@dataclasses.dataclass(frozen=True, repr=False)
class Scores:
    """What `benchmark` returns. It prints as a table, beside the reference learners.

    Attributes:
        name: The learner's name.
        runs: A `Run` for each task and seed that finished.
        failures: For each run that did not, by its task and seed, the reason.
        quick: Whether this was a quick check, which is no result.
    """

    name: str
    runs: Sequence[Run]
    failures: Mapping[str, str]
    quick: bool = False

    @property
    def by_task(self) -> dict[str, list[Estimate]]:
        """The scores of each task's runs, by its id."""
        tasks = dict.fromkeys(run.task for run in self.runs)
        return {task: [run.score for run in self.runs if run.task == task] for task in tasks}

    @property
    def score(self) -> Estimate | None:
        """The interquartile mean over all tasks and seeds, or None if a run failed."""
        return self._overall(lambda scores: np.asarray(scipy.stats.trim_mean(scores, 0.25, axis=1)))

    @property
    def gap(self) -> Estimate | None:
        """The mean shortfall from 1, where a score above 1 has none, or None if a run failed."""
        return self._overall(lambda scores: (1 - scores).clip(0).mean(axis=1))

    def _overall(self, statistic: Callable[[FloatArray], FloatArray]) -> Estimate | None:
        return None if self.failures else _estimate(self.by_task, statistic)

    @property
    def assisted(self) -> bool:
        """Whether any run had another observation than the default."""
        return any(run.assisted for run in self.runs)

    @property
    def label(self) -> str:
        """The name as tables and plots give it."""
        remarks = {"assisted": self.assisted, "quick check": self.quick}
        said = ", ".join(remark for remark, holds in remarks.items() if holds)
        return f"{self.name} ({said})" if said else self.name

    def with_references(self) -> list["Scores"]:
        """Return these scores, and those of the reference learners with other names."""
        references = (Scores.load(file) for file in sorted(_REFERENCES.glob("*.json")))
        return [self, *(each for each in references if each.label != self.label)]

    def table(self) -> Table:
        """Return the table, whose `text()`, `markdown()` and `latex()` give its forms."""
        columns = {each.label: each._cells() for each in self.with_references()}
        if self.quick:  # most scores are then at their floor, which would hide a broken learner
            columns["Its reward, and the published scheme's"] = self._rewards()
        rows = [
            [name, *(each.get(name, "") for each in columns.values())]
            for name in columns[self.label]
        ]
        is_single = len({run.seed for run in self.runs}) == 1
        notes = ["A quick check of the code, and no result"] if self.quick else []
        notes += [
            f"Suite version {VERSION}. A score is 0 at the published scheme and 1 at the optimum, "
            "or on Traffic and Overheard at the best tuned baseline",
            "A task's score is the mean over its seeds, and brackets hold 95% bootstrap intervals",
            *(["With one seed, they hold only the error of the evaluation"] if is_single else []),
            *(f"{run} failed: {reason}" for run, reason in self.failures.items()),
        ]
        return Table(["Task", *columns], rows, ". ".join(notes) + ".")

    def _cells(self) -> dict[str, str]:
        by_task, cells = self.by_task, {}
        for task in SUITE:
            has_failed = any(run.startswith(f"{task.id},") for run in self.failures)
            cells[task.id] = "failed" if has_failed else _cell(mean_of(by_task[task.id]))
        return cells | {
            "Score (interquartile mean)": _cell(self.score),
            "Gap (mean shortfall from 1)": _cell(self.gap),
            "Seeds": str(max(map(len, by_task.values()), default=0)),
            "Most steps in a run": f"{max((run.steps for run in self.runs), default=0):,}",
        }

    def _rewards(self) -> dict[str, str]:
        published = {task.id: task.published_reward for task in SUITE}
        return {
            run.task: f"{number(run.reward)}, {number(published[run.task])}" for run in self.runs
        }

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()

    def as_json(self) -> str:
        """Return the content of `benchmark.json`."""
        content = {"format": FORMAT, "suite": VERSION, "name": self.name, "quick": self.quick}
        content |= {"assisted": self.assisted, "score": self.score, "gap": self.gap}
        content |= {"failures": self.failures, "versions": versions("torch")}
        return json.dumps(content | {"runs": [run._asdict() for run in self.runs]}, indent=1) + "\n"

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Return the scores in a `benchmark.json`."""
        try:
            content = json.loads(Path(file).read_bytes())
            if (found := (content["format"], content["suite"])) == (FORMAT, VERSION):
                runs = [Run(**run | {"score": Estimate(*run["score"])}) for run in content["runs"]]
                return cls(content["name"], runs, content["failures"], content["quick"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{file} is damaged, or is not from the benchmark") from None
        raise ValueError(f"{file} has format {found[0]} and suite version {found[1]}: upgrade")


def _cell(estimate: Estimate | None) -> str:
    if estimate is None:
        return "none"
    return "{:z.3f} [{:z.3f}, {:z.3f}]".format(*estimate)
