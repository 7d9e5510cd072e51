"""Several training seeds as one method, in the manner of Agarwal et al. (2021).

A figure is the runs' interquartile mean. Its interval is Tukey and McLaughlin's for a trimmed mean,
which holds with three seeds where a bootstrap does not, widened by the error of the channels.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from relay_env.measure.intervals import Estimate, Jackknife
from relay_env.measure.result import FIGURES, ClusterResult, Result
from relay_env.support.arrays import FloatArray, IntArray


def _trimmed(values: FloatArray) -> tuple[IntArray, float]:
    """The runs in the middle half, and the half-width that the seeds give their mean."""
    from scipy.special import stdtrit  # slow to import

    count, cut = len(values), len(values) // 4
    kept = values.argsort()[cut : count - cut]
    if count == 1 or not np.isfinite(values).all():
        return np.arange(count), 0.0
    spread = values.clip(values[kept[0]], values[kept[-1]]).std(ddof=1)
    return kept, float(stdtrit(len(kept) - 1, 0.975) * spread * count**0.5 / len(kept))


def interquartile_mean(runs: Sequence[Estimate], same_channels: bool = True) -> Estimate:
    """Where the runs met different channels, their spread already holds the channels' error."""
    means, lows, highs = np.array(runs, float).reshape(-1, 3).T
    kept, seeds = _trimmed(means)
    mean, sides = means[kept].mean(), np.array([means - lows, highs - means])[:, kept].mean(axis=1)
    below, above = (
        np.hypot(sides, seeds) if same_channels else np.maximum(sides / len(kept) ** 0.5, seeds)
    )
    return Estimate(float(mean), float(mean - below), float(mean + above)).marked(
        any(r.unreliable for r in runs)
    )


def pooled(repeats: Sequence[Estimate]) -> Estimate:
    """The mean of one policy's figure on independent channels."""
    means, lows, highs = np.array(repeats, float).reshape(-1, 3).T
    below, above = np.linalg.norm([means - lows, highs - means], axis=1) / len(means)
    found = Estimate(*map(float, means.mean() + np.array([0, -below, above])))
    return found.marked(any(repeat.unreliable for repeat in repeats))


class Method(Result):
    """A `Result` of several `runs`. Its differences allow for the seeds too."""

    @property
    def method(self) -> str:
        return f"Interquartile means of {len(self.runs)} runs. {super().method}"

    def record(self) -> dict[str, Any]:
        return super().record() | {"runs": len(self.runs)}

    def _sample(self, figure: str) -> Jackknife:
        samples = [run._sample(figure) for run in self.runs]
        kept, seeds = _trimmed(values := np.array([sample.value for sample in samples]))
        without = np.mean([samples[index].without for index in kept], axis=0)
        return Jackknife(float(values[kept].mean()), without, seeds)


def over_seeds(runs: Sequence[Result]) -> Result:
    """One result for runs that were scored alike, by `evaluate` or in a `Trial`."""
    first, *others = runs
    if not others:
        return first
    for name in ("seed", "replicas", "warmup"):
        if any(getattr(run, name) != getattr(first, name) for run in others):
            raise ValueError(f"the runs of a method must be scored with the same {name}")
    figures = {
        name: interquartile_mean([getattr(r, name) for r in runs]) for name in first.figures()
    }
    clusters = (zip(*own, strict=True) for own in zip(*(run.clusters for run in runs), strict=True))
    fields: dict[str, Any] = {
        field.name: getattr(first, field.name) for field in dataclasses.fields(first)
    } | {
        **{name: figures.pop(name) for name in FIGURES},
        "own": tuple(figures.items()),
        "clusters": tuple(ClusterResult(*map(interquartile_mean, own)) for own in clusters),
        "runs": tuple(runs),
    }
    return Method(**fields)
