"""Replaying a trace: its training and test slots, and where an episode starts in them."""

import warnings

import numpy as np

from relay_env.channels import layout
from relay_env.channels.fading import Fading
from relay_env.channels.seeding import Domain, Episode
from relay_env.channels.trace_files import kept_in_memory, load_trace, read_trace, trace_notes
from relay_env.core_config import CoreConfig
from relay_env.kernels.launcher import Launcher
from relay_env.support.arrays import FloatArray

_LASTING = 0.3  # a correlation
TraceSlots = tuple[str, int, int]  # a trace's name by content, and a range of its slots


def split_of(config: CoreConfig, domain: Domain) -> tuple[str, range]:
    """The name and the trace's slots of the split that `domain` draws from."""
    name = config.trace_split
    if name == "auto":
        name = "test" if domain == Domain.EVALUATION else "train"
    length = len(read_trace(config)[0])
    border = round(length * config.trace_train_share)
    return name, range(border) if name == "train" else range(border, length)


def training_slots(config: CoreConfig) -> TraceSlots | None:
    """What a learner or a tuner meets of the config's trace, if it has one."""
    if config.trace is None:
        return None
    slots = split_of(config, Domain.TRAINING)[1]
    return load_trace(config).name, slots.start, slots.stop


def blocks_for(config: CoreConfig, slots: int) -> int:
    """The trace's slots that a run takes, with its last observation and the feedback delay."""
    return (slots + config.feedback_delay) // config.coherence_slots + 1


def replicas_are_alike(config: CoreConfig, slots: int) -> bool:
    """Whether replicas that measure consecutive stretches of so many slots are not independent.

    That is so if the trace repeats itself, or if its links' powers outlast half a stretch.
    """
    trace, lag = load_trace(config), max(slots // config.coherence_slots // 2, 1)
    swings = np.concatenate([power - power.mean(axis=0) for power in trace.powers], axis=1)
    lasting = (swings[lag:] * swings[:-lag]).mean() if lag < len(swings) else np.inf
    return trace.repeats or bool(lasting > _LASTING * (swings**2).mean())


class Replay(Fading):
    """An episode starts at a seeded place from which it fits, and never runs past its split."""

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        super().__init__(config, launch)
        self.trace = load_trace(config)
        for note in trace_notes(config):
            warnings.warn(f"trace {config.trace}: {note}", stacklevel=1)

    def reset(self, episode: Episode) -> None:
        with kept_in_memory(self.config, self.trace):
            name, split = split_of(self.config, episode.domain)
        if len(split) < blocks_for(self.config, 1):
            raise ValueError(
                f"trace {self.config.trace}: the {name} split has {len(split)} slot(s), too few "
                "for one step. Change trace_train_share or trace_split"
            )
        super().reset(episode)
        offsets = episode.offsets
        if offsets is None:
            room = max(len(split) - blocks_for(self.config, episode.slots), 0)
            rows = range(self.launch.rows)
            offsets = np.array([episode.generator(row).integers(room + 1) for row in rows])
        self._starts, self._end = split.start + offsets, split.stop

    def draw(self, block: int, out: FloatArray) -> None:
        slots = self._starts + block
        layout.pack(self.config, (self.trace.ma[slots], self.trace.bc[slots]), out)
        self.blocks_left = self._end - 1 - int(slots.max())
