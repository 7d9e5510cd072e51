"""Numbers and users' text, made fit for each kind of output."""

import math

from relay_env import Estimate
from relay_env.measure.intervals import MARK
from relay_env.measure.intervals import with_interval as with_interval
from relay_env.support.display import number as number


def as_percent(estimate: Estimate) -> str:
    mean, low, high = 100 * estimate
    if math.isnan(mean):
        return "n/a"
    return f"{mean:.1f}% " + (
        MARK if estimate.unreliable else f"± {max(high - mean, mean - low):.1f}"
    )


def for_plot(text: str) -> str:
    """Matplotlib would read text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def finite_or_none(value: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    return value if math.isfinite(value) else None
