"""The network as text and as a picture."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.network.constants import BC, DIRECT, MA
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import Array, IntArray
from relay_env.support.validation import choice

_USER, _RELAY, _GROUP, _EMPTY = "#0072B2", "#444444", "#009E73", "#E4E4E4"
_DIRECT = "#CC79A7"
_MODE_COLOURS = "#D55E00", "#CC79A7"
_MOST_LABELS = 20


class Scene(NamedTuple):
    config: CoreConfig
    levels: IntArray  # [cluster, buffer of that cluster]
    link: tuple[int, int, int] | None  # mode, cluster and relay of the last slot
    caption: str
    shown: Mapping[str, Array] = MappingProxyType({})  # by the mechanisms
    colliding: tuple[int, ...] = ()  # the relays whose timers ran out together

    @classmethod
    def of(cls, simulator: Simulator, outcomes: Array | None, row: int) -> Self:
        levels = simulator.buffers.level[row].reshape(simulator.config.clusters, -1)
        link, caption = None, "start"
        if outcomes is not None:
            mode, cluster, relay = (int(outcomes[key][row]) for key in ("mode", "cluster", "relay"))
            if outcomes["invalid_action"][row]:
                caption = "idle (masked action)"
            elif outcomes["idle"][row]:
                caption = "idle"
            else:
                link, ends = (mode, cluster, relay), (f"cluster {cluster}", f"relay {relay}")
                caption = ("MA, {} -> {}", "BC, {1} -> {0}", "direct, in {}")[mode].format(*ends)
                config = simulator.config
                caption += _level_text(config, outcomes["level"][row])
                if mode == BC and config.broadcast != "single":
                    caption += f", {config.broadcast} with a partner"
                if outcomes["outage"][row]:
                    caption += ": outage"
                elif outcomes["groups"][row] > 1:
                    caption += f": {outcomes['groups'][row]} groups"
        shown = {key: value[row] for key, value in simulator.shown().items()}
        return cls(simulator.config, levels, link, f"slot {simulator.slot}: {caption}", shown)

    def without_a_winner(self, colliding: list[int]) -> Self:
        """After a contention in which these relays collided, or in which all were silent."""
        event = f"collision of relays {', '.join(map(str, colliding))}" if colliding else "silence"
        event = event if len(colliding) <= 8 else f"collision of {len(colliding)} relays"
        caption = f"{self.caption.partition(':')[0]}: {event}"
        return self._replace(caption=caption, colliding=tuple(colliding))

    @property
    def queue_size(self) -> int:
        return self.config.declared.source_queue_size or 0

    @property
    def waiting(self) -> IntArray | None:
        """[cluster]: the groups in the users' queues."""
        fill = self.shown.get("queue")
        return None if fill is None else np.rint(fill * self.queue_size).astype(int)

    @property
    def ages(self) -> tuple[IntArray, IntArray] | None:
        """Of each cluster's MA links, and of each relay's BC links."""
        if "csi_age" not in self.shown:
            return None
        ages = self.shown["csi_age"].reshape(2, self.config.clusters, -1).astype(int)
        return ages[0, :, 0], ages[1, 0]


def _level_text(config: CoreConfig, level: int) -> str:
    """Such as " at +3 dB", or " at rate=2"."""
    parts = []
    for axis in config.declared.axes:
        value = config.declared.values_of(axis.name)[level]
        if len(axis.values) > 1 and axis.unit == "dB":
            parts.append(f"{value:+g} dB")
        elif len(axis.values) > 1:
            parts.append(f"{axis.name}={value:g} {axis.unit}".rstrip())
    return f" at {', '.join(parts)}" if parts else ""


def as_text(scene: Scene) -> str:
    """One line for the slot, and one for each cluster's buffers."""
    lines = [scene.caption]
    for cluster, levels in enumerate(scene.levels):
        bars = (f"[{'#' * level:.<{scene.config.depth}}]" for level in levels)
        lines.append(f"cluster {cluster} {' '.join(bars)}")
        if scene.waiting is not None:
            lines[-1] += f" queue [{'o' * scene.waiting[cluster]:.<{scene.queue_size}}]"
    for name, ages in zip(("MA by cluster", "BC by relay"), scene.ages or (), strict=False):
        lines.append(f"age of {name}: {' '.join(map(str, ages))}")
    return "\n".join(lines) + "\n"


def as_image(scene: Scene) -> Array:
    """uint8 [480, 800, RGB]: buffers, clusters and relays in three columns."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # not loaded until it is needed
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure

    config, figure = scene.config, Figure((8, 4.8), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(1.05, -0.22))
    axes.set_axis_off()
    clusters, relays = ((np.arange(n) + 0.5) / n for n in (config.clusters, config.relays))
    spread = min(0.035, 0.2 / config.clusters)
    for user in (-spread, spread):
        axes.scatter(
            [4] * len(clusters), clusters + user, 180 * (spread / 0.035) ** 2, _USER, zorder=3
        )
    axes.scatter(
        [8.6] * len(relays),
        relays,
        min(260, 26000 / len(relays) ** 2),
        [_MODE_COLOURS[0] if relay in scene.colliding else _RELAY for relay in range(len(relays))],
        marker="^",
        zorder=3,
    )
    for x, places in ((3.45, clusters), (9.05, relays)):
        for index, y in enumerate(places if len(places) <= _MOST_LABELS else ()):
            axes.text(x, y, str(index), va="center", ha="center")

    places = np.arange(config.depth) < scene.levels[..., None]
    rows = [(2 if scene.waiting is not None else 1, places, _GROUP)]
    if scene.waiting is not None:
        rows.append((1, np.arange(scene.queue_size) < scene.waiting[:, None, None], _USER))
    for line, held, colour in rows:
        cells: Array = np.full(
            (config.clusters, 2 + len(rows), held.shape[1], held.shape[2] + 1), np.nan
        )
        cells[:, line, :, :-1] = held  # NaNs leave gaps between the buffers
        cells = cells.reshape(-1, cells[0, 0].size)
        axes.pcolormesh(
            np.linspace(0.6, 3.3, cells.shape[1] + 1),
            np.linspace(0, 1, len(cells) + 1),
            cells,
            cmap=ListedColormap([_EMPTY, colour]),
            vmin=0,
            vmax=1,
            edgecolors=np.where(np.isnan(cells.ravel()), "none", "white")
            if max(cells.shape) <= 3 * _MOST_LABELS
            else "none",
        )
    for x, ys, ages, colour in zip(
        (4.5, 9.55), (clusters, relays), scene.ages or (), _MODE_COLOURS, strict=False
    ):
        alphas: Any = 0.08 + 0.8 * np.exp(-ages / 10)
        axes.scatter(
            [x] * len(ys),
            ys,
            min(330, 33000 / len(ys) ** 2),
            colour,
            marker="s",
            alpha=alphas,
            lw=0,
            zorder=4,
        )
        for y, age in zip(ys, ages if len(ys) <= _MOST_LABELS else (), strict=False):
            axes.text(x, y, str(age), va="center", ha="center", size=8, zorder=5)
    if scene.ages:
        axes.text(
            6.5,
            1.02,
            "squares: slots since those links were sounded",
            ha="center",
            size=9,
            color=_RELAY,
        )
    for cluster, y in enumerate(clusters if config.direct_actions else ()):
        is_used = scene.link == (DIRECT, cluster, 0)
        arc = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=-1.4", "lw": 2 if is_used else 1}
        arc["color"] = _DIRECT if is_used else "0.8"
        axes.annotate("", (4.12, y + spread), (4.12, y - spread), arrowprops=arc)
    if scene.link and scene.link[0] != DIRECT:
        mode, cluster, relay = scene.link
        style = {
            "arrowstyle": "-|>" if mode == MA else "<|-",
            "color": _MODE_COLOURS[mode],
            "lw": 2,
        }
        users = (-spread, spread)  # one-way, the first sends and the second receives
        for user in users if config.users == 2 else users[mode : mode + 1]:
            start, end = (4.15, clusters[cluster] + user), (8.4, relays[relay])
            axes.annotate("", end, start, arrowprops=style)
    titles = "groups held by the relays", "queued (blue), stored (green)"
    for x, title in ((1.6, titles[scene.waiting is not None]), (4, "user pairs"), (8.6, "relays")):
        axes.text(x, -0.03, title, ha="center", color=_RELAY)
    axes.text(5, -0.13, scene.caption.replace("->", "→"), ha="center", fontsize=14)
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


RENDERERS: dict[str, Callable[[Scene], Any]] = {"ansi": as_text, "rgb_array": as_image}


def checked_mode(render_mode: str | None) -> str | None:
    return None if render_mode is None else choice("render_mode", render_mode, RENDERERS)
