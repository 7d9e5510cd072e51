"""From a fading model's draws to the three views of a slot's channels: true, estimated, seen."""

import contextlib
import math

import numpy as np

from relay_env.channels import layout
from relay_env.channels.fading import CHANNEL_MODELS, UserModel
from relay_env.channels.jakes import Jakes
from relay_env.channels.seeding import Episode
from relay_env.channels.trace import Replay
from relay_env.channels.trace_files import kept_in_memory
from relay_env.core_config import CoreConfig
from relay_env.kernels import random
from relay_env.kernels.launcher import Launcher
from relay_env.support.arrays import FloatArray


class Channels:
    """All links of all rows, in the kernels' layout.

    `true` is H, `estimate` is the receivers' Ĥ, and `seen` is the scheduler's: the estimate of
    `feedback_delay` slots ago. Those that are equal are one array.
    """

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        self._config = config
        model = Replay if config.trace is not None else CHANNEL_MODELS.get(config.channel_model)
        self._fading = (Jakes if config.fading == "jakes" else model or UserModel)(config, launch)
        # A ring of the estimates that are on their way to the scheduler. A held draw is copied.
        self._history = layout.allocate(config, config.feedback_delay + 1, launch.rows)
        self.estimate = self.seen = self._history[0]
        self.true = np.zeros_like(self.estimate) if config.csi_beta else self.estimate
        self._amplitudes = _amplitudes(config)
        self.clock = -1

    @property
    def slots_left(self) -> float:
        """How often `advance` may still be called: without end, except on a trace."""
        hold = self._config.coherence_slots
        return (self._fading.blocks_left + 1) * hold - 1 - self.clock % hold

    def keeping_trace(self) -> contextlib.AbstractContextManager[None]:
        """Within it, this network's trace is the one in memory, whatever became of its file."""
        if isinstance(self._fading, Replay):
            return kept_in_memory(self._config, self._fading.trace)
        return contextlib.nullcontext()

    def reset(self, episode: Episode) -> None:
        self._fading.reset(episode)
        if self._config.rician_k:
            self._line_of_sight = self._draw_line_of_sight()
        self.clock = -1
        for _ in range(self._config.feedback_delay + 1):
            self.advance()

    def advance(self) -> None:
        """Move to the next slot."""
        config = self._config
        self.clock += 1
        block, held = divmod(self.clock, config.coherence_slots)
        if config.feedback_delay:
            last, self.estimate = self.estimate, self._history[self.clock % len(self._history)]
            self.seen = self._history[(self.clock + 1) % len(self._history)]
            self.true = self.true if config.csi_beta else self.estimate
            if held:
                self.estimate[:] = last
        if not held:
            self._draw(block)

    def _draw(self, block: int) -> None:
        config = self._config
        self._fading.draw(block, self.true)
        if config.rician_k:
            self.true *= math.sqrt(1 / (config.rician_k + 1))
            self.true += self._line_of_sight
        if config.reciprocal:
            self._mirror(self.true)
        if self._amplitudes is not None:
            self.true *= self._amplitudes
        if config.csi_beta:
            self._fading.normals(random.ESTIMATION_ERROR, block, self.estimate)
            if config.reciprocal:
                self._mirror(self.estimate)
            self.estimate *= math.sqrt(config.csi_error_variance)
            self.estimate += self.true

    def _mirror(self, channels: FloatArray) -> None:
        """A user's BC channel is the transpose of its columns of the first M rows of MA's."""
        ma, bc = layout.views(self._config, channels)
        m = self._config.antennas
        for user in range(self._config.users):
            bc[:, user] = ma[:, :m, user * m : (user + 1) * m].swapaxes(1, 2)

    def _draw_line_of_sight(self) -> FloatArray:
        """Entries of power K/(K+1), each with a uniform phase that lasts the episode."""
        direct, k = np.zeros_like(self.true), self._config.rician_k
        self._fading.normals(random.LINE_OF_SIGHT, 0, direct)
        for part in layout.views(self._config, direct):
            angle = np.arctan2(part[..., 1, :], part[..., 0, :])
            part[..., 0, :], part[..., 1, :] = np.cos(angle), np.sin(angle)
        direct *= math.sqrt(k / (k + 1))
        return np.asarray(direct)


def _amplitudes(config: CoreConfig) -> FloatArray | None:
    """The factor on each entry of a row, or None if all are 1."""
    gains = config.user_gains_db
    if not gains.any():
        return None
    row, (to_relay, to_user) = layout.allocate(config, 1), 10 ** (gains / 20)
    ma, bc = layout.views(config, row)
    ma[...] = to_relay.reshape(-1, 1, config.links).repeat(config.antennas, axis=0)
    bc[...] = to_user.reshape(-1, 1, 1, 1, config.links)
    return row
