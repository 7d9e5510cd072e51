"""The gain in dB of one curve over another."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from relay_env.measure.intervals import Estimate
from relay_env.measure.result import Result
from relay_env.scenarios import differing_fields
from relay_env.support.arrays import FloatArray
from relay_env.support.validation import choice

LOGARITHMIC = "ber", "per", "pep", "ber_bound", "outage", "loss_rate"
Curve: TypeAlias = Iterable[Result] | Mapping[float, Result | Estimate]  # the latter by snr_db
_DRAWS = 400


def _crossing(snrs: FloatArray, values: FloatArray, target: float) -> float:
    """On a monotone cubic through the points, or NaN."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    roots = PchipInterpolator(snrs, values).solve(target, extrapolate=False)
    return float(np.median(roots)) if len(roots) else np.nan


def _by_snr(results: list[Result]) -> dict[float, Result | Estimate]:
    by_snr: dict[float, Result | Estimate] = {result.config.snr_db: result for result in results}
    if len(by_snr) < len(results):
        raise ValueError(
            "a curve has two results at one snr_db: join training seeds with relay_env.over_seeds"
        )
    warn_if_mixed(results, "snr_db")
    return by_snr


def warn_if_mixed(results: Sequence[Result], x: str) -> None:
    """For the points of one curve, whose networks should differ in the field `x` alone."""
    ignored = ["observation", x]
    if "." in x:  # a mechanism's field, which a shorthand field may stand for
        ignored += ["mechanisms", x.partition(".")[2]]
    fields = {
        f for each in results for f in differing_fields(results[0].config, each.config, ignored)
    }
    if fields:
        warnings.warn(
            f"the points of a curve over {x} also differ in {', '.join(sorted(fields))}",
            stacklevel=4,
        )


def snr_at(curve: Curve, figure: str, target: float) -> Estimate:
    """The `snr_db` at which a figure reaches `target`. A curve is never extrapolated."""
    found = dict(curve) if isinstance(curve, Mapping) else _by_snr(list(curve))
    points = {
        snr: own
        if isinstance(own, Estimate)
        else getattr(own, choice("figure", figure, own.figures()))
        for snr, own in sorted(found.items())
    }
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.log if figure in LOGARITHMIC else np.asarray
        level, (means, lows, highs) = (
            float(scale(target)),
            scale(np.reshape([*points.values()], (-1, 3)).T),
        )
    is_open = np.array([point.unreliable for point in points.values()])
    with np.errstate(invalid="ignore"):
        errors = np.where(is_open, 0, (highs - lows) / 3.92)
    usable = np.isfinite(means + errors)
    snrs, means, errors = np.array([*points])[usable], means[usable], errors[usable]
    if len(snrs) < 2 or np.isnan(snr := _crossing(snrs, means, level)):
        reached = ", ".join(f"{point.mean:.3g}" for point in points.values())
        raise ValueError(f"target={target:g} lies outside the curve's {figure} ({reached})")
    noise = np.random.default_rng(0).standard_normal((_DRAWS, len(snrs)))
    draws = np.array([_crossing(snrs, means + errors * row, level) for row in noise])
    right = int(np.clip(snrs.searchsorted(snr), 1, len(snrs) - 1))
    pair = slice(right - 1, right + 1)
    bend = abs(_crossing(snrs[pair], means[pair], level) - snr) / 2  # what a straight line gives
    half = float(np.hypot(1.96 * np.nanstd(draws), np.nan_to_num(bend)))
    doubt = np.isnan(draws).mean() > 0.025 or any(points[s].unreliable for s in snrs[pair])
    return Estimate(snr, snr - half, snr + half).marked(bool(doubt))


def gain_db(curve: Curve, over: Curve, figure: str, target: float) -> Estimate:
    """Return how much less SNR, in dB, one curve needs than another to reach a target.

    The curves are interpolated, and a target outside either raises a `ValueError`. Their errors are
    taken as independent, which errs on the wide side if they are paired.

    Args:
        curve: One policy's results at several SNRs, or a mapping from `snr_db` to a `Result` or an
            `Estimate`.
        over: The curve to measure it against, in either form.
        figure: The name of the metric, such as "ber".
        target: The value of that metric at which the curves are compared, such as 1e-3.

    Returns:
        The gain with its 95% interval. It is positive if `curve` needs the lower SNR.
    """
    own, other = snr_at(curve, figure, target), snr_at(over, figure, target)
    gain, half = (
        other.mean - own.mean,
        float(np.hypot(own.high - own.mean, other.high - other.mean)),
    )
    return Estimate(gain, gain - half, gain + half).marked(own.unreliable or other.unreliable)
