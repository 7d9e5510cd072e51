"""95% intervals across independent replicas."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from relay_env.support.arrays import FloatArray
from relay_env.support.display import number

MARK = "†"
MARK_MEANS = f"{MARK} no interval: it rests on too few slots, or the run was not in steady state"

Totals: TypeAlias = Mapping[str, FloatArray]  # each [replica, ...]
Statistic: TypeAlias = Callable[[Totals], FloatArray]  # of sums over replicas; broadcasts


class Estimate(NamedTuple):
    """A metric and its 95% interval. All three are NaN where the run gives no value.

    `float(estimate)` and a format such as `f"{estimate:.2e}"` give the mean alone.

    Attributes:
        mean: The estimated value.
        low: The lower end of the interval.
        high: The upper end of the interval.
    """

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.4g} [{self.low:.4g}, {self.high:.4g}]"

    def __float__(self) -> float:
        return float(self.mean)

    def __mul__(self, factor: Any) -> "Estimate":
        """Scale the estimate, as in `1000 * result.ber`. A tuple would repeat itself."""
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        low, high = sorted([self.low * float(factor), self.high * float(factor)])
        return type(self)(self.mean * float(factor), low, high)

    def __rmul__(self, factor: Any) -> "Estimate":
        return self.__mul__(factor)

    def __format__(self, specification: str) -> str:
        return format(self.mean, specification) if specification else str(self)

    @property
    def unreliable(self) -> bool:
        """Whether the run shows that it cannot bound the value, so that the interval is open."""
        return False

    def within(self, least: float, most: float) -> "Estimate":
        """Return the estimate with its interval cut to the metric's range, `least` to `most`."""
        low, high = np.clip([self.low, self.high], min(least, self.mean), max(most, self.mean))
        return type(self)(self.mean, float(low), float(high))

    def marked(self, unreliable: bool = True) -> "Estimate":
        """Return the estimate as unreliable and open on both sides, if `unreliable` is True."""
        if not unreliable:
            return self
        return (
            Unreliable(*self) if math.isnan(self.mean) else Unreliable(self.mean, -np.inf, np.inf)
        )


class Unreliable(Estimate):
    """It prints with a `MARK` and no interval. A side that is open lies at the end of its range."""

    __slots__ = ()

    @property
    def unreliable(self) -> bool:
        return True

    def __str__(self) -> str:
        return f"{self.mean:.4g} {MARK}"


def leave_one_out(totals: Totals) -> tuple[Totals, Totals]:
    """The sums over all replicas, and for each replica those over all the others."""
    sums = {key: values.sum(axis=0) for key, values in totals.items()}
    return sums, {key: sums[key] - totals[key] for key in totals}


class Jackknife(NamedTuple):
    """A statistic of all replicas, and of all but one in turn. Paired runs subtract and divide."""

    value: float
    without: FloatArray
    other: float = 0.0  # the half-width that a source apart from the replicas adds

    @classmethod
    def of(cls, statistic: Statistic, totals: Totals) -> "Jackknife":
        return cls.of_sums(statistic, *leave_one_out(totals))

    @classmethod
    def of_sums(cls, statistic: Statistic, sums: Totals, without: Totals) -> "Jackknife":
        with np.errstate(divide="ignore", invalid="ignore"):
            return cls(float(statistic(sums)), statistic(without))

    def unpaired(self) -> "Jackknife":
        """A copy with this value and interval, for use with a run on other replicas."""
        return Jackknife(self.value, np.full(2, self.value), self.half_width())

    def minus(self, other: "Jackknife") -> "Jackknife":
        with np.errstate(invalid="ignore"):
            return Jackknife(
                self.value - other.value,
                self.without - other.without,
                float(np.hypot(self.other, other.other)),
            )

    def times(self, factor: float) -> "Jackknife":
        return Jackknife(factor * self.value, factor * self.without, abs(factor) * self.other)

    def standard_error(self) -> float:
        """The jackknife's, over the replicas."""
        if not np.isfinite(self.without).all():
            return np.inf if np.isfinite(self.value) else np.nan
        unit = np.abs(self.without).max() or 1.0  # squares of figures like 1e-200 would vanish
        return float(np.sqrt(len(self.without) - 1) * np.std(self.without / unit) * unit)

    def half_width(self) -> float:
        """Student's t times the standard error, with what any other source adds."""
        from scipy.special import stdtrit  # slow to import

        half = stdtrit(len(self.without) - 1, 0.975) * self.standard_error()
        return float(np.hypot(half, self.other))

    def symmetric(self, least: float = -np.inf, most: float = np.inf) -> Estimate:
        half = self.half_width()
        low, high = np.clip([self.value - half, self.value + half], least, most)
        return Estimate(self.value, float(low), float(high))

    def leaning(self) -> Estimate:
        """Wider on the side to which the replicas are skewed, by the first Cornish-Fisher term.

        A few long replicas that missed a queue's rare long stretches give too low a mean and too
        small a spread at once.
        """
        (mean, low, high), error = self.symmetric(), self.standard_error()
        if not 0 < error < np.inf:
            return self.symmetric()
        scores = (self.without.mean() - self.without) / error
        skewness = np.mean(scores**3) / np.mean(scores**2) ** 1.5
        shift = float(error * skewness * (2 * 1.96**2 + 1) / (6 * np.sqrt(len(scores))))
        return Estimate(mean, low + min(shift, 0), high + max(shift, 0))

    def skewed(self) -> Estimate:
        """For rates of rare events: the Poisson interval of the count that has the same spread."""
        from scipy.special import gammaincinv

        half = self.half_width()
        if not (self.value > 0 and 0 < half < np.inf):
            return self.symmetric(0, 1)
        events = (1.96 * self.value / half) ** 2
        low, high = gammaincinv([events, events + 1], [0.025, 0.975]) * self.value / events
        return Estimate(self.value, float(low), min(float(high), 1.0))


def share_between(mine: Jackknife, lowest: Jackknife, highest: Jackknife) -> Estimate:
    """(mine − lowest) / (highest − lowest), with Fieller's interval for a ratio.

    That holds each share s for which mine − (1 − s)·lowest − s·highest may be 0. It is open if
    `highest` may equal `lowest`.
    """
    lead, gain = mine.minus(lowest), highest.minus(lowest)
    if not abs(gain.value) > gain.half_width():
        share = lead.value / gain.value if gain.value else math.nan
        return Estimate(share, math.nan, math.nan).marked()
    mean = lead.value / gain.value

    def squared_half(share: float) -> float:
        rest = mine.minus(lowest.times(1 - share)).minus(highest.times(share))
        return (rest.half_width() / gain.value) ** 2

    below, at, above = (squared_half(mean + step) for step in (-1, 0, 1))
    curve, slope = 1 - (above + below - 2 * at) / 2, (above - below) / 2
    root = math.sqrt(slope**2 + 4 * curve * at)
    return Estimate(mean, mean + (slope - root) / curve / 2, mean + (slope + root) / curve / 2)


def with_interval(estimate: Estimate, digits: int = 3) -> str:
    """`mean ± the longer side of its interval`, or an upper limit where nothing was counted."""
    (mean, low, high), mark = estimate, f" {MARK}" * estimate.unreliable
    if mean == 0 == low < high < (1 if mark else math.inf):
        return f"< {number(high, 2)}{mark}"
    if mark:
        return number(mean, digits) + mark
    half = max(high - mean, mean - low)
    return number(mean, digits) + (f" ± {number(half, 2)}" if half > 0 else "")
