"""Figures that stay legible in one IEEE column and in greyscale."""

import contextlib
import io
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from relay_bench.text import for_plot
from relay_env import Estimate
from relay_env.support.storage import write_atomically

LOGARITHMIC = ("ber", "per", "pep", "ber_bound")
AXIS_NAMES = {
    "snr_db": "SNR (dB)",
    "buffer_size": "Buffer size J (packets)",
    "relays": "Relays N",
    "clusters": "Clusters Z",
    "bc_gain_db": "BC gain over MA (dB)",
    "ber": "BER",
    "per": "PER",
    "pep": "PEP",
    "ber_bound": "BER (union bound)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "delay": "Delay (slots)",
    "backlog": "Groups stored",
}
_COLOURS = "#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#8C6D00", "#56B4E9"
_MARKERS = "os^Dp<>PX*h"  # "v" is kept for upper limits
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
_STYLE: Any = {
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


def style(index: int) -> dict[str, Any]:
    """Marker and dashes differ from one series to the next, so colour is never needed."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "white" if index % 2 else None,
    }


class Plot:
    """One pair of axes, with its legend below."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self.legend: list[tuple[Artist, str]] = []

    def line(self, label: str, x: Sequence[Any], y: Sequence[float], **look: Any) -> None:
        self.legend.append((self.axes.plot(x, y, **look)[0], label))

    def series(
        self, label: str, x: Sequence[Any], y: Sequence[Estimate], look: Mapping[str, Any]
    ) -> None:
        """Points with error bars. On a log axis, a point with no events becomes an upper limit."""
        mean, low, high = np.array(y, float).reshape(-1, 3).T
        limit = (mean == 0) & (self.axes.get_yscale() == "log")
        mean = np.where(limit | ~np.isfinite(mean), np.nan, mean)
        self.line(label, x, mean.tolist(), **look)
        bars = np.nan_to_num([mean - low, high - mean], posinf=0).clip(0)
        self.axes.errorbar(
            x, mean, bars, fmt="none", ecolor=look["color"], elinewidth=0.7, capsize=1.5
        )
        if (limit := limit & (high > 0)).any():
            self.axes.plot(np.array(x)[limit], high[limit], "v", color=look["color"], mfc="none")
            if all(name != "upper limit: no errors" for _, name in self.legend):
                self.line(
                    "upper limit: no errors", [], [], color="0.3", marker="v", mfc="none", ls=""
                )


@contextlib.contextmanager
def figure(stem: Path, x: str, y: str, title: str = "") -> Iterator[Plot]:
    """Draw on the plot yielded; it is then saved as `stem`.png and `stem`.pdf."""
    with matplotlib.rc_context(_STYLE):
        canvas = Figure(layout="constrained")
        axes = canvas.add_subplot(xlabel=AXIS_NAMES.get(x, x), ylabel=AXIS_NAMES.get(y, y))
        heading = textwrap.wrap(textwrap.shorten(title, 150), 48)
        axes.set_title(for_plot("\n".join(heading)))
        axes.set_yscale("log" if y in LOGARITHMIC else "linear")
        plot = Plot(axes)
        yield plot
        entries = sorted(plot.legend, key=lambda entry: entry[1].startswith("upper limit"))[:40]
        labels = [textwrap.fill(label[:140], 48) for _, label in entries]
        columns = 2 if max(map(len, labels), default=0) <= 22 else 1
        lines = sum(label.count("\n") + 1 for label in labels) / columns
        canvas.set_size_inches(3.5, 2.45 + 0.14 * (lines + len(heading)))
        handles, names = [artist for artist, _ in entries], [for_plot(label) for label in labels]
        canvas.legend(
            handles, names, loc="outside lower center", ncols=columns, frameon=False, handlelength=3
        )
        for suffix, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            content = io.BytesIO()
            canvas.savefig(content, format=suffix, dpi=300, metadata=metadata)
            write_atomically(stem.with_name(f"{stem.name}.{suffix}"), content.getvalue())
