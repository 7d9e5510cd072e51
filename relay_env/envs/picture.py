"""A slot as a picture: the users on both sides, and the relays with their buffers between them."""

from typing import Any

import numpy as np

from relay_env.envs.scene import Scene
from relay_env.network.actions import BC, DIRECT, MA
from relay_env.support.arrays import Array, IntArray
from relay_env.support.display import number

_USER, _RELAY, _GROUP, _EMPTY, _DIRECT = "#0072B2", "#444444", "#009E73", "#E4E4E4", "#CC79A7"
_MODE_COLOURS = "#D55E00", "#7B3294"
_LEFT, _MIDDLE, _RIGHT = 1.9, 5.0, 8.9  # where the first users, the relays and the second users are
_MOST_LABELS, _MOST_LINES = 20, 400


def as_image(scene: Scene) -> Array:
    """uint8 [480, 800, RGB]."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # not loaded until it is needed
    from matplotlib.figure import Figure

    figure = Figure((8, 4.8), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(1.1, -0.22))
    axes.set_axis_off()
    drawing = _Drawing(axes, scene)
    drawing.links()
    drawing.nodes()
    drawing.queues()
    drawing.ages()
    drawing.hops()
    drawing.captions()
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


class _Drawing:
    def __init__(self, axes: Any, scene: Scene) -> None:
        self.axes, self.scene, config = axes, scene, scene.config
        self.is_shared = config.buffer_sharing == "cluster"
        self.top = 0.76 if self.is_shared else 1  # shared buffers lie below the relays
        self.clusters = (np.arange(config.clusters) + 0.5) / config.clusters * self.top
        self.relays = (np.arange(config.relays) + 0.5) / config.relays * self.top
        self.ends = _MIDDLE - 0.5, _MIDDLE + (0.3 if self.is_shared else 1.5)  # of a relay's links

    def links(self) -> None:
        """Uplinks on the left and downlinks on the right, shaded within each mode."""
        from matplotlib.collections import LineCollection

        for mode, user in ((MA, _LEFT + 0.2), (BC, _RIGHT - 0.2)):
            distance = self.scene.distances[mode]
            strength = (distance / (distance.max() + 1e-30)).ravel()
            drawn = np.argsort(strength)[-_MOST_LINES:]
            lines = [
                [(user, self.clusters[cluster]), (self.ends[mode], self.relays[relay])]
                for cluster, relay in zip(*np.unravel_index(drawn, distance.shape), strict=True)
            ]
            shades = [(0, 0, 0, 0.03 + 0.55 * each**2) for each in strength[drawn]]
            self.axes.add_collection(LineCollection(lines, colors=shades, linewidths=0.9))

    def nodes(self) -> None:
        axes, clusters, relays = self.axes, self.clusters, self.relays
        for x in (_LEFT, _RIGHT):
            size = min(260, 26000 / len(clusters) ** 2)
            axes.scatter([x] * len(clusters), clusters, size, _USER, zorder=3)
            self.numbers(
                x, clusters, range(len(clusters)), color="white", size=min(9, 90 / len(clusters))
            )
        colours = [
            _MODE_COLOURS[MA] if r in self.scene.colliding else _RELAY for r in range(len(relays))
        ]
        size = min(220, 20000 / len(relays) ** 2)
        axes.scatter([_MIDDLE] * len(relays), relays, size, colours, marker="^", zorder=3)
        self.numbers(_MIDDLE - 0.32, relays, range(len(relays)), size=8)

    def numbers(self, x: float, places: Array, values: Any, **style: Any) -> None:
        for y, value in zip(places if len(places) <= _MOST_LABELS else (), values, strict=False):
            self.axes.text(x, y, str(value), va="center", ha="center", zorder=5, **style)

    def queues(self) -> None:
        scene, depth = self.scene, self.scene.config.depth
        if self.is_shared:
            box = _MIDDLE - 0.5, _MIDDLE + 0.5, 0.8, min(1.0, 0.8 + 0.045 * len(self.clusters))
            self.cells(scene.levels[:, 0], depth, _GROUP, box)
            note = "the relays' shared buffers,\none for each pair"
            self.axes.text(_MIDDLE + 0.6, 0.8, note, va="top", size=8, color=_RELAY)
        else:
            half = min(0.4 / len(self.relays), 0.025 * len(self.clusters))
            for y, levels in zip(self.relays, scene.levels.T, strict=True):
                self.cells(
                    levels, depth, _GROUP, (_MIDDLE + 0.25, _MIDDLE + 1.4, y - half, y + half)
                )
        if scene.waiting is not None:
            half = min(0.3 * self.top / len(self.clusters), 0.022)
            for y, waiting in zip(self.clusters, scene.waiting, strict=True):
                box = 0.2, _LEFT - 0.3, y - half, y + half
                self.cells(np.array([waiting]), scene.queue_places, _USER, box)
            self.axes.text(0.8, -0.03, "queues", ha="center", color=_RELAY)

    def cells(self, levels: IntArray, places: int, colour: str, box: tuple[float, ...]) -> None:
        """A line of places for each of the `levels`, within (left, right, top, bottom)."""
        from matplotlib.colors import ListedColormap

        self.axes.pcolormesh(
            np.linspace(box[0], box[1], places + 1),
            np.linspace(box[2], box[3], len(levels) + 1),
            np.arange(places) < levels[:, None],
            cmap=ListedColormap([_EMPTY, colour]),
            vmin=0,
            vmax=1,
            edgecolors="white" if max(places, len(levels)) <= _MOST_LABELS else "none",
            linewidth=0.6,
            zorder=2,
        )

    def ages(self) -> None:
        """Under overheard pilots: of each cluster's uplinks, and of each relay's downlinks."""
        spots = (_LEFT + 0.45, self.clusters), (self.ends[BC] + 0.2, self.relays)
        for (x, ys), ages, colour in zip(spots, self.scene.ages or (), _MODE_COLOURS, strict=False):
            size, alpha = min(260, 26000 / len(ys) ** 2), 0.08 + 0.5 * np.exp(-ages / 10)
            self.axes.scatter([x] * len(ys), ys, size, "white", marker="s", lw=0, zorder=4)
            self.axes.scatter(
                [x] * len(ys), ys, size, colour, marker="s", alpha=alpha, lw=0, zorder=4
            )
            self.numbers(x, ys, ages, size=8)

    def hops(self) -> None:
        """The last slot's, and any direct links."""
        config, links = self.scene.config, self.scene.links
        for cluster, y in enumerate(self.clusters if config.has_direct_links else ()):
            is_used = (DIRECT, cluster, 0) in links
            arc = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=-0.55", "lw": 1 + is_used}
            arc["color"] = _DIRECT if is_used else "0.8"
            self.axes.annotate("", (_RIGHT, y - 0.04), (_LEFT, y - 0.04), arrowprops=arc)
        for link in links:
            if link[0] != DIRECT:
                self.arrows(*link)

    def arrows(self, mode: int, cluster: int, relay: int) -> None:
        config = self.scene.config
        style = {
            "arrowstyle": "<|-" if mode == BC else "-|>",
            "color": _MODE_COLOURS[mode],
            "lw": 2.2,
        }
        sides = [*zip((_LEFT + 0.2, _RIGHT - 0.2), self.ends, strict=True)]
        for user, end in sides if config.users == 2 else sides[mode : mode + 1]:
            ends = (end, self.relays[relay]), (user, self.clusters[cluster])
            self.axes.annotate("", *ends, arrowprops=style, zorder=6)

    def captions(self) -> None:
        axes, scene = self.axes, self.scene
        sides = (
            ("first users", "second users")
            if scene.config.users == 2
            else ("sources", "destinations")
        )
        for x, title in ((_LEFT, sides[0]), (_MIDDLE, "relays"), (_RIGHT, sides[1])):
            axes.text(x, -0.03, title, ha="center", color=_RELAY)
        axes.text(
            0.2, -0.14, scene.caption.replace("->", "→"), fontsize=13 - 2 * (len(scene.links) > 1)
        )
        if scene.bits and scene.config.declared.sends_bits:
            axes.text(
                9.8,
                -0.14,
                f"BER so far {number(scene.bit_errors / scene.bits, 2)}",
                ha="right",
                fontsize=11,
            )
        legend = "Darker links are stronger in the next slot. Uplinks are left, downlinks right."
        if scene.ages:
            legend += "\nSquares give the slots since those links were sounded."
        axes.text(5, 1.085, legend, ha="center", size=8, color=_RELAY)
