"""The leaderboard's plot: each environment's metrics in physical units, with a bar per policy."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from relay_bench.figures.plotting import AXIS_NAMES, STYLE, style
from relay_bench.text import for_plot, number
from relay_env import Estimate
from relay_env.measure.intervals import MARK

PUBLISHED = "Published scheme"
_COLUMNS = 3
_ROOM_FOR_TEXT = 1.85  # the axis is this many times as long as the longest bar


class Panel(NamedTuple):
    """One metric on one environment."""

    env_id: str
    metric: str
    values: Mapping[str, Estimate]  # by policy; gains are measured from that of PUBLISHED
    bound: float | None = None  # what no scheduler can beat, where there is no optimum


def picture(panels: Sequence[Panel]) -> Figure:
    """A grid of the panels. A policy has one colour throughout, and the legend has their order."""
    names = list(dict.fromkeys(name for panel in panels for name in panel.values))
    colours = {name: style(index)["color"] for index, name in enumerate(names)}
    colours[PUBLISHED] = "0.6"
    columns = min(_COLUMNS, len(panels))
    rows, bars = math.ceil(len(panels) / columns), max(len(panel.values) for panel in panels)
    with matplotlib.rc_context(STYLE):
        size = max(2.4 * columns, 4.8), 0.5 + rows * (0.42 + 0.135 * bars)
        canvas = Figure(size, layout="constrained")
        for place, panel in enumerate(panels, 1):
            _draw(canvas.add_subplot(rows, columns, place), panel, colours, bars)
        keys: list[Artist] = [Patch(color=colours[name]) for name in names]
        labels = [for_plot(textwrap.fill(name, 40)) for name in names]
        if any(panel.bound is not None for panel in panels):
            keys.append(Line2D([], [], color="black", linestyle="--"))
            labels.append("Bound, where no optimum is known")
        canvas.legend(keys, labels, loc="outside upper center", ncols=3, frameon=False)
    return canvas


def _draw(axes: Axes, panel: Panel, colours: Mapping[str, str], bars: int) -> None:
    """Bars from zero with their intervals, and beside them their values and their change."""
    mean, low, high = np.array([*panel.values.values()], float).T
    errors = np.nan_to_num([mean - low, high - mean], posinf=0).clip(0)
    errors[:, [value.unreliable for value in panel.values.values()]] = 0
    lengths, places = np.nan_to_num(mean, posinf=0), np.arange(len(mean))
    look = [colours[name] for name in panel.values]
    axes.barh(places, lengths, 0.8, xerr=errors, color=look, error_kw={"linewidth": 0.7})
    longest = max(*(lengths + errors[1]), panel.bound or 0) or 1
    for place, (name, value) in enumerate(panel.values.items()):
        text = number(value.mean)
        if name != PUBLISHED:
            text += _change(value.mean, panel.values[PUBLISHED].mean)
        if value.unreliable:
            text += f" {MARK}"
        axes.text(1.04 * longest, place, text, va="center", size=6.5)
    if panel.bound is not None:
        axes.plot([panel.bound] * 2, [-0.5, len(mean) - 0.5], color="black", linestyle="--")
    axes.set(xlim=(0, _ROOM_FOR_TEXT * longest), ylim=(bars - 0.5, -0.5), xticks=[], yticks=[])
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    metric = AXIS_NAMES.get(panel.metric, panel.metric)
    axes.set_title(for_plot(f"{panel.env_id}\n{metric}"), loc="left", size=7.5, pad=3)


def _change(value: float, reference: float) -> str:
    """As a percentage, or as a factor beyond a doubling."""
    if not (reference > 0 and math.isfinite(value)):
        return ""
    ratio = value / reference
    return f" (× {ratio:.1f})" if ratio > 2 else f" ({ratio - 1:+.1%})".replace("-", "−")
