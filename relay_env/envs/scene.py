"""What a rendered frame shows, and that as text."""

from typing import NamedTuple, Self

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.network.actions import BC, ActionTable
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, IntArray


class Scene(NamedTuple):
    config: CoreConfig
    levels: IntArray  # [cluster, buffer of that cluster]
    links: tuple[tuple[int, int, int], ...]  # the mode, cluster and relay of the last slot's hops
    caption: str
    waiting: IntArray | None = None  # [cluster]: the groups in the users' queues
    queue_places: int = 0
    ages: tuple[IntArray, IntArray] | None = None  # of each cluster's MA and each relay's BC CSI
    colliding: tuple[int, ...] = ()  # the relays whose timers ran out together
    distances: Array = np.zeros((2, 0, 0))  # [mode, cluster, relay], as the scheduler sees them
    bits: int = 0  # delivered in this episode
    bit_errors: int = 0

    @classmethod
    def of(cls, simulator: Simulator, outcomes: Array | None, row: int) -> Self:
        levels = simulator.buffers.level[row].reshape(simulator.config.clusters, -1)
        hops = [] if outcomes is None else [hop for hop in simulator.hops[row] if hop["sent"]]
        links = tuple((int(hop["mode"]), int(hop["cluster"]), int(hop["relay"])) for hop in hops)
        if outcomes is None:
            caption = "start"
        elif hops:
            caption = "; ".join(_hop_text(simulator, hop) for hop in hops)
        else:
            caption = "idle (masked action)" if outcomes["invalid_action"][row] else "idle"
        scene = cls(config := simulator.config, levels, links, f"slot {simulator.slot}: {caption}")
        if not simulator.can_step:  # as before the first reset
            return scene._replace(distances=np.zeros((2, config.clusters, config.relays)))
        batch = simulator.observe()
        scene = scene._replace(distances=simulator.actions.split(batch["distance"])[row, 0])
        if simulator.traffic:
            sources = simulator.sources
            scene = scene._replace(waiting=sources.level[row], queue_places=sources.born.shape[2])
        if "csi_age" in batch:
            ages = batch["csi_age"][row].reshape(2, config.clusters, -1).astype(int)
            scene = scene._replace(ages=(ages[0, :, 0], ages[1, 0]))
        return scene

    def with_errors(self, packets: int, bit_errors: int) -> Self:
        """With the packets and the wrong bits that the episode has delivered so far."""
        return self._replace(bits=packets * self.config.packet_bits, bit_errors=bit_errors)

    def without_a_winner(self, colliding: list[int]) -> Self:
        """After a contention in which these relays collided, or in which all were silent."""
        event = f"collision of relays {', '.join(map(str, colliding))}" if colliding else "silence"
        event = event if len(colliding) <= 8 else f"collision of {len(colliding)} relays"
        caption = f"{self.caption.partition(':')[0]}: {event}"
        return self._replace(caption=caption, colliding=tuple(colliding))


def _hop_text(simulator: Simulator, hop: Array) -> str:
    """Such as "MA, cluster 0 -> relay 2: outage"."""
    ends, broadcast = (
        (f"cluster {hop['cluster']}", f"relay {hop['relay']}"),
        simulator.config.broadcast,
    )
    text: str = ("MA, {} -> {}", "BC, {1} -> {0}", "direct, in {}")[hop["mode"]].format(*ends)
    text += _level_text(simulator.actions, int(hop["level"]))
    if hop["mode"] == BC and broadcast != "single":
        text += f", {broadcast} with a partner"
    if hop["outage"]:
        return f"{text}: outage"
    return f"{text}: {hop['groups']} groups" if hop["groups"] > 1 else text


def _level_text(table: ActionTable, level: int) -> str:
    """Such as " at +3 dB", or " at rate=2"."""
    parts = [
        f"{values[level]:+g} dB" if unit == "dB" else f"{name}={values[level]:g} {unit}".rstrip()
        for name, unit, values in table.levels.axes
    ]
    return f" at {', '.join(parts)}" if parts else ""


def as_text(scene: Scene) -> str:
    """One line for the slot, and one for each cluster's buffers."""
    lines = [scene.caption]
    for cluster, levels in enumerate(scene.levels):
        bars = (f"[{'#' * level:.<{scene.config.depth}}]" for level in levels)
        lines.append(f"cluster {cluster} {' '.join(bars)}")
        if scene.waiting is not None:
            lines[-1] += f" queue [{'o' * scene.waiting[cluster]:.<{scene.queue_places}}]"
    for name, ages in zip(("MA by cluster", "BC by relay"), scene.ages or (), strict=False):
        lines.append(f"age of {name}: {' '.join(map(str, ages))}")
    return "\n".join(lines) + "\n"
