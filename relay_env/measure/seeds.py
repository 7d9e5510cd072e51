"""Several training seeds as one method, in the manner of Agarwal et al. (2021).

A figure is the runs' interquartile mean. Its interval is Tukey and McLaughlin's for a trimmed mean,
which holds with three seeds where a bootstrap does not, widened by the error of the channels.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from relay_env.measure.intervals import Estimate, Jackknife, Unreliable
from relay_env.measure.metrics import range_of
from relay_env.measure.result import FIGURES, ClusterResult, Result, paired_samples
from relay_env.scenarios import differing_fields
from relay_env.support.arrays import FloatArray, IntArray


def _trimmed(values: FloatArray) -> tuple[IntArray, float]:
    """The runs in the middle half, and the half-width that the seeds give their mean.

    A run without a value, such as the BER of one that delivers nothing, ranks as the highest.
    """
    from scipy.special import stdtrit  # slow to import

    count, cut = len(values), len(values) // 4
    kept = values.argsort()[cut : count - cut]
    if count == 1 or not np.isfinite(values[kept]).all():
        return kept, 0.0
    lowest, highest = values[kept[0]], values[kept[-1]]
    spread = np.where(np.isnan(values), highest, values).clip(lowest, highest).std(ddof=1)
    return kept, float(stdtrit(len(kept) - 1, 0.975) * spread * count**0.5 / len(kept))


def interquartile_mean(runs: Sequence[Estimate], same_channels: bool = True) -> Estimate:
    """Where the runs met different channels, their spread already holds the channels' error."""
    means, lows, highs = np.array(runs, float).reshape(-1, 3).T
    kept, seeds = _trimmed(means)
    with np.errstate(invalid="ignore"):
        sides = np.array([means - lows, highs - means])[:, kept].mean(axis=1)
    if same_channels:
        below, above = np.hypot(sides, seeds)
    else:
        below, above = np.maximum(sides / len(kept) ** 0.5, seeds)
    mean = means[kept].mean()
    if any(runs[index].unreliable for index in kept):
        return _spanning(mean, [mean - seeds, *lows[kept]], [mean + seeds, *highs[kept]])
    return Estimate(float(mean), float(mean - below), float(mean + above))


def _spanning(mean: float, lows: Iterable[float], highs: Iterable[float]) -> Estimate:
    """For a mean of estimates of which one is unreliable: a side that is open stays open."""
    return Unreliable(float(mean), float(np.min([*lows])), float(np.max([*highs])))


def pooled(repeats: Sequence[Estimate]) -> Estimate:
    """The mean of one policy's figure on independent channels."""
    means, lows, highs = np.array(repeats, float).reshape(-1, 3).T
    if any(repeat.unreliable for repeat in repeats):
        return _spanning(means.mean(), lows, highs)
    below, above = np.linalg.norm([means - lows, highs - means], axis=1) / len(means)
    return Estimate(*map(float, means.mean() + np.array([0, -below, above])))


class SeedGroup(Result):
    """A `Result` of several `runs`. Its differences allow for the seeds too."""

    @property
    def method(self) -> str:
        return f"Interquartile means over {len(self.runs)} training seeds. {super().method}"

    def record(self) -> dict[str, Any]:
        return super().record() | {"runs": len(self.runs)}

    def _sample(self, figure: str) -> Jackknife:
        try:
            samples = paired_samples(self.runs, figure)
        except ValueError:  # a target ended the runs at different lengths
            samples = [run._sample(figure).unpaired() for run in self.runs]
        kept, seeds = _trimmed(values := np.array([sample.value for sample in samples]))
        without = np.mean([samples[index].without for index in kept], axis=0)
        apart = np.mean([samples[index].other for index in kept])
        return Jackknife(float(values[kept].mean()), without, float(np.hypot(seeds, apart)))


def _check_one_method(runs: Sequence[Result]) -> None:
    if not runs or not all(isinstance(run, Result) and not run.runs for run in runs):
        raise ValueError("runs must be a list of results, one for each training seed")
    for run in runs:
        if fields := differing_fields(runs[0].config, run.config):
            raise ValueError(
                "the runs of a method must be scored on one network, and their configs differ in "
                + ", ".join(fields)
            )
    shape = () if any(run.extended for run in runs) else ("replicas", "warmup")
    for name in ("seed", "rare_events", *shape):
        if len({getattr(run, name) for run in runs}) > 1:
            raise ValueError(f"the runs of a method must be scored with the same {name}")


def over_seeds(runs: Sequence[Result]) -> Result:
    """Join the results of several training seeds of one method into one result.

    Args:
        runs: A `Result` for each training seed, all scored on one network with the same seed,
            replicas and warm-up.

    Returns:
        A `Result` in which each metric is the runs' interquartile mean. Its intervals allow for
            both the training seeds and the channels. A single run is returned as it is.
    """
    if not isinstance(runs, Iterable):
        raise ValueError("runs must be a list of results, one for each training seed")
    if len(runs := list(runs)) == 1 and isinstance(runs[0], Result):
        return runs[0]
    _check_one_method(runs)
    first = runs[0]

    def joined(metric: str, estimates: Sequence[Estimate]) -> Estimate:
        return interquartile_mean(estimates).within(*range_of(metric, first.config))

    figures = {name: joined(name, [getattr(run, name) for run in runs]) for name in first.figures()}
    clusters = [
        ClusterResult(*map(joined, ClusterResult._fields, zip(*of_each_run, strict=True)))
        for of_each_run in zip(*(run.clusters for run in runs), strict=True)
    ]
    fields: dict[str, Any] = {
        field.name: getattr(first, field.name) for field in dataclasses.fields(first)
    } | {
        **{name: figures.pop(name) for name in FIGURES},
        "own": tuple(figures.items()),
        "clusters": tuple(clusters),
        "unsettled": tuple(dict.fromkeys(name for run in runs for name in run.unsettled)),
        "extended": any(run.extended for run in runs),
        "runs": tuple(runs),
    }
    return SeedGroup(**fields)
