"""Plots that stay legible in one IEEE column and in greyscale."""

import contextlib
import io
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from relay_bench.figures.plot_style import PlotStyle
from relay_bench.text import for_plot
from relay_env import Estimate
from relay_env.measure.gains import LOGARITHMIC as LOGARITHMIC

AXIS_NAMES = {
    "snr_db": "SNR (dB)",
    "buffer_size": "Buffer size J (packets)",
    "relays": "Relays N",
    "clusters": "Clusters Z",
    "antenna_correlation": "Antenna correlation ρ",
    "QuantisedCSI.bits": "Feedback bits per real or imaginary part",
    "bc_gain_db": "BC gain over MA (dB)",
    "ber": "BER",
    "per": "PER",
    "pep": "PEP",
    "ber_bound": "BER (union bound)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "delay": "Delay (slots)",
    "backlog": "Groups stored",
    "arrival_rate": "Arrivals (groups per cluster and slot)",
    "deadline": "Deadline (slots)",
    "latency": "Mean latency (slots)",
    "latency_p99": "99th percentile of latency (slots)",
    "loss_rate": "Share of arrivals lost",
    "late_rate": "Share of groups late",
    "throughput": "Throughput (packets per slot)",
    "reward": "Reward per slot",
    "outage": "Outage probability",
    "fairness": "Fairness (Jain's index)",
    "energy": "Mean energy of a slot",
    "diversity": "Diversity (decades per 10 dB)",
}
_COLOURS = "#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#8C6D00", "#56B4E9"
_MARKERS = "os^Dp<>PX*h"  # "v" is kept for upper limits
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
_LIMIT, _OPEN = "upper limit: no errors", "unreliable: no interval"
_NEAR, _MOST_LAYERS = 0.015, 3
DASH_STYLES = len(_DASHES)
STYLE: Any = {
    "font.size": 8,
    "font.family": "serif",
    "mathtext.fontset": "dejavuserif",
    "text.usetex": False,
    "legend.fontsize": 7,
    "axes.titlesize": 8,
    "axes.grid": True,
    "grid.color": "0.88",
    "lines.linewidth": 1,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts
}


def style(index: int, variant: int | None = None) -> dict[str, Any]:
    """Marker and dashes differ from one series to the next, so colour is never needed.

    The variants of one series share its colour and its marker, and differ in their dashes.
    """
    variant = index if variant is None else variant
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[variant % len(_DASHES)],
        "markerfacecolor": "white" if variant % 2 else None,
    }


class Plot:
    """One pair of axes, with its legend below."""

    def __init__(self, axes: Axes) -> None:
        self.axes, self.height = axes, 2.45  # in inches, without the title and the legend
        self.legend: list[tuple[Line2D, str]] = []

    def line(self, label: str, x: Sequence[Any], y: Sequence[float], **look: Any) -> None:
        self.legend.append((self.axes.plot(x, y, **look)[0], label))

    def series(
        self,
        label: str,
        x: Sequence[Any],
        y: Sequence[Estimate],
        look: Mapping[str, Any],
        band: bool = False,
    ) -> None:
        """Points with bars or a band. On a log axis, one with no events is an upper limit."""
        mean, low, high = np.array(y, float).reshape(-1, 3).T
        doubted = np.array([estimate.unreliable for estimate in y], bool)
        limit = (mean == 0) & (self.axes.get_yscale() == "log")
        low, high = np.where(
            doubted & ~(limit & (high < 1)), mean, [low, high]
        )  # draw no open side
        mean = np.where(limit | ~np.isfinite(mean), np.nan, mean)
        self.line(label, x, mean.tolist(), **look)
        bars = np.nan_to_num([mean - low, high - mean], posinf=0).clip(0)
        if band and len(x) > 1:
            floor = mean / 10 if self.axes.get_yscale() == "log" else -np.inf
            ends = np.maximum(mean - bars[0], floor), mean + bars[1]
            self.axes.fill_between(x, *ends, color=look["color"], alpha=0.2, linewidth=0)
        else:
            self.axes.errorbar(
                x, mean, bars, fmt="none", ecolor=look["color"], elinewidth=0.7, capsize=1.5
            )
        if (limit := limit & (high > 0)).any():
            self.axes.plot(np.array(x)[limit], high[limit], "v", color=look["color"], mfc="none")
            self._explain(_LIMIT, marker="v", mfc="none")
        if doubted.any():
            cross: Any = {"marker": "x", "markersize": 9, "markeredgewidth": 0.6}
            at = np.where(limit, high, mean)[doubted]
            self.axes.plot(np.array(x)[doubted], at, ls="", color=look["color"], **cross)
            self._explain(_OPEN, **cross)

    def uncover(self) -> None:
        """Widen each curve that a later one lies on, so that it shows on both sides of it."""
        axes, placed = self.axes, list[tuple[int, Any]]()
        axes.autoscale_view()
        to_shares = axes.transScale + axes.transLimits
        for line, _ in self.legend[::-1]:
            points = to_shares.transform(np.array(line.get_xydata()))
            layers = [layer + 1 for layer, other in placed if _lies_on(points, other)]
            placed.append((layer := min(max(layers, default=0), _MOST_LAYERS), points))
            line.set_markersize(line.get_markersize() + 2.2 * layer)
            line.set_linewidth(line.get_linewidth() + 0.9 * layer)

    def _explain(self, label: str, **look: Any) -> None:
        if all(name != label for _, name in self.legend):
            self.line(label, [], [], color="0.3", ls="", **look)


def _lies_on(points: Any, other: Any) -> bool:
    """Whether most of the points, [point, x | y] in shares of the axes, are under the other's."""
    is_near = (np.abs(points[:, None] - other[None]) < _NEAR).all(axis=2).any(axis=1)
    return bool(2 * is_near.sum() > np.isfinite(points).all(axis=1).sum())


@contextlib.contextmanager
def drawn(x: str, y: str, /, axes: Axes | None = None, **fields: Any) -> Iterator[Plot]:
    """Draw on the plot yielded. `fields` are those of `PlotStyle`."""
    look, is_ours = PlotStyle(**fields), axes is None
    with matplotlib.rc_context(STYLE):
        canvas = Figure(layout="constrained")
        axes = axes or canvas.add_subplot()
        axes.set_xlabel(for_plot(AXIS_NAMES.get(x, x) if look.xlabel is None else look.xlabel))
        axes.set_ylabel(for_plot(AXIS_NAMES.get(y, y) if look.ylabel is None else look.ylabel))
        heading = textwrap.wrap(look.title or "", 48)
        axes.set_title(for_plot("\n".join(heading)))
        is_log = y in LOGARITHMIC and min(look.ylim or [1]) > 0
        axes.set(
            xscale=look.xscale or "linear", yscale=look.yscale or ("log" if is_log else "linear")
        )
        yield (plot := Plot(axes))
        axes.set(**{name: ends for name in ("xlim", "ylim") if (ends := getattr(look, name))})
        plot.uncover()
        for axis in (axes.xaxis, axes.yaxis):  # over few decades, plain numbers read better
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and low >= 0.1 and high <= min(300 * low, 1e4):
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        entries = sorted(plot.legend, key=lambda entry: entry[1] in (_LIMIT, _OPEN))
        labels = [textwrap.fill(label, 48) for _, label in entries]
        columns = 2 if max(map(len, labels), default=0) <= 22 else 1
        below = look.legend == "below" and is_ours
        lines = sum(label.count("\n") + 1 for label in labels) / columns * below
        canvas.set_size_inches(3.5, plot.height + 0.14 * (lines + len(heading)))
        keys = [artist for artist, _ in entries], [for_plot(label) for label in labels]
        if below:
            canvas.legend(
                *keys, loc="outside lower center", ncols=columns, frameon=False, handlelength=3
            )
        elif look.legend != "none":
            place: Any = "best" if look.legend == "below" else look.legend
            axes.legend(*keys, loc=place, handlelength=2.6, labelspacing=0.3, edgecolor="0.8")


def names_of(stem: str) -> list[str]:
    """The files of a plot."""
    return [f"{stem}.png", f"{stem}.pdf"]


def files_of(picture: Figure | Axes, stem: str) -> dict[str, bytes | str]:
    """The content of `stem`.png and `stem`.pdf, by name."""
    canvas: Any = picture.figure
    files: dict[str, bytes | str] = {}
    for name, metadata in zip(names_of(stem), ({}, {"CreationDate": None}), strict=True):
        with matplotlib.rc_context(STYLE):
            canvas.savefig(content := io.BytesIO(), format=name[-3:], dpi=300, metadata=metadata)
        files[name] = content.getvalue()
    return files
