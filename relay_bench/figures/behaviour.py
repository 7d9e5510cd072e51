"""The pictures of `relay-bench explain`."""

from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relay_bench.figures.plotting import STYLE, style
from relay_bench.text import for_plot
from relay_env import Config
from relay_env.envs.scene import Scene
from relay_env.network.actions import actions_of
from relay_env.support.arrays import Array, FloatArray, IntArray

_MODES, _RULE = ("MA", "BC"), "best baseline"
_IDLE, _DIRECT = -1, -2
_BINS, _LEAST, _TRACE = 8, 20, 300  # a cell with fewer cases than _LEAST stays blank


class Behaviour(NamedTuple):
    """Each [slot, row, ...], in the states that the policy itself reaches."""

    config: Config
    actions: IntArray  # [..., the policy's | the rule's]
    quality: Array  # [..., mode, buffer]: of the best valid link, or NaN
    levels: IntArray  # [..., buffer]
    waiting: Array  # [..., cluster]
    sounded: Array  # [..., the policy's | the rule's]: the age of what the hop sounds, or NaN
    label: str  # of `quality`
    scenes: list[Scene]


def _options(seen: Behaviour) -> IntArray:
    """[slot, row, who]: mode·buffers + buffer, or else `_IDLE` or `_DIRECT`."""
    table = actions_of(seen.config)
    options = table.mode * seen.config.buffers + table.buffer
    options = table.padded(options[None, : table.relayed], _IDLE, _DIRECT)
    return np.asarray(options[0, seen.actions])


def _taken(seen: Behaviour) -> Array:
    """[who, slot, row, mode, buffer]."""
    taken = np.moveaxis(_options(seen), 2, 0)[..., None] == np.arange(2 * seen.config.buffers)
    return np.asarray(taken.reshape(2, *seen.quality.shape))


def _map(axes: Any, seen: Behaviour, mode: int, values: Array, **look: Any) -> Any:
    """The mean of `values` [slot, row, buffer] over the valid options, by level and quality."""
    quality, valid = seen.quality[:, :, mode], ~np.isnan(seen.quality[:, :, mode])
    ends = np.quantile(quality[valid], [0.005, 0.995]) if valid.any() else (0, 1)
    ends = (0, 1) if ends[0] == ends[1] else ends
    edges = (
        np.arange(mode, seen.config.depth + mode + 1) - 0.5,
        np.linspace(ends[0], ends[1], _BINS + 1),
    )
    places = seen.levels[valid], quality[valid].clip(ends[0], ends[1])
    counts, sums = (
        np.histogram2d(*places, edges, weights=w)[0] for w in (None, values[valid] * 1.0)
    )
    axes.grid(visible=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return axes.pcolormesh(
        *edges, np.where(counts < _LEAST, np.nan, 100 * sums / counts.clip(1)).T, **look
    )


def _choices(seen: Behaviour, name: str) -> Figure:
    canvas, taken = Figure((5.2, 4.2), layout="constrained"), _taken(seen)
    grid = canvas.subplots(2, 2, sharey="row")
    for mode, who in np.ndindex(2, 2):
        mesh = _map(grid[mode, who], seen, mode, taken[who, :, :, mode], vmin=0, vmax=100)
        grid[mode, who].set_title(f"{_MODES[mode]}: {(name, _RULE)[who]}")
    canvas.colorbar(mesh, ax=grid, label="Slots in which that buffer is chosen (%)")
    return _labelled(canvas, seen)


def _disagreement(seen: Behaviour, name: str) -> Figure:
    canvas, (own, rule) = Figure((5.2, 2.5), layout="constrained"), _taken(seen)
    grid = canvas.subplots(1, 2)
    meshes = [
        _map(grid[m], seen, m, own[:, :, m] * 1.0 - rule[:, :, m], cmap="RdBu_r") for m in (0, 1)
    ]
    most = max(5, *(np.nan_to_num(np.abs(mesh.get_array().filled(0))).max() for mesh in meshes))
    for mode, mesh in enumerate(meshes):
        mesh.set_clim(-most, most)
        grid[mode].set(title=_MODES[mode], facecolor="0.8")
    canvas.suptitle(f"How much more often {name} chooses a buffer than the {_RULE} would", size=8)
    canvas.colorbar(meshes[0], ax=grid, label="Percentage points")
    return _labelled(canvas, seen)


def _labelled(canvas: Figure, seen: Behaviour) -> Figure:
    canvas.supxlabel("Groups in the buffer", size=8)
    canvas.supylabel(f"{seen.label} of its best link", size=8)
    return canvas


def _buffers(seen: Behaviour, name: str) -> Figure:
    panels = [(seen.levels, "Buffer", "stored", seen.config.depth)]
    if queue_size := seen.config.declared.source_queue_size:
        panels.insert(0, (seen.waiting, "Cluster", "queued", queue_size))
    canvas = Figure((5.2, 0.6 + 1.3 * len(panels)), layout="constrained")
    grid = canvas.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (groups, kind, state, most) in zip(grid, panels, strict=True):
        look = {"cmap": "Greens" if state == "stored" else "Blues", "vmin": 0, "vmax": most}
        image = axes.imshow(groups[:_TRACE, 0].T, aspect="auto", interpolation="none", **look)
        canvas.colorbar(image, label=f"Groups {state}", ticks=MaxNLocator(4, integer=True))
        axes.set_ylabel(kind)
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(visible=False)
    grid[0].set_title(f"One episode of {name}")
    grid[-1].set_xlabel("Slot, after the warm-up")
    return canvas


def _sounded(seen: Behaviour, who: int, mode: int) -> FloatArray:
    options = _options(seen)[..., who]
    return np.asarray(seen.sounded[..., who][options // seen.config.buffers == mode])


def _soundings(seen: Behaviour, name: str) -> Figure:
    canvas = Figure((5.2, 2.3), layout="constrained")
    for mode, axes in enumerate(canvas.subplots(1, 2, sharey=True)):
        for who, label in enumerate((name, _RULE)):
            if len(ages := _sounded(seen, who, mode)):
                axes.ecdf(
                    ages.clip(1), label=label, color=style(1 - who)["color"], ls=("-", "--")[who]
                )
        axes.set(
            title=_MODES[mode], xscale="log", xlabel="Age of the links that a hop sounds (slots)"
        )
    canvas.axes[0].set_ylabel("Share of hops up to that age")
    canvas.legend(
        canvas.axes[0].lines, [name, _RULE], loc="outside upper center", ncols=2, frameon=False
    )
    return canvas


PICTURES = {
    "choices": _choices,
    "disagreement": _disagreement,
    "buffers": _buffers,
    "soundings": _soundings,
}


def pictures(seen: Behaviour, name: str) -> dict[str, Figure]:
    kinds = dict(PICTURES)
    if not seen.config.declared.hears_pilots:
        del kinds["soundings"]
    with matplotlib.rc_context(STYLE):
        return {stem: kind(seen, for_plot(name[-28:])) for stem, kind in kinds.items()}


def summary(seen: Behaviour, name: str) -> str:
    options, actions = _options(seen), seen.actions
    same, alike = (100 * (x[..., 0] == x[..., 1]).mean() for x in (actions, options))
    idle = 100 * (options == _IDLE).mean(axis=(0, 1))
    return (
        f"In {options[..., 0].size:,} slots, {name} takes the best baseline's link in "
        f"{same:.0f}%, and its mode and buffer in {alike:.0f}%. It idles in "
        f"{idle[0]:.1f}%; the baseline would in {idle[1]:.1f}%."
    )
