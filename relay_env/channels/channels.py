"""From a fading model's draws to the three views of a slot's channels: true, estimated, seen."""

import contextlib
import math

import numpy as np

from relay_env.channels import layout
from relay_env.channels.antennas import correlate, line_of_sight
from relay_env.channels.fading import CHANNEL_MODELS, UserModel
from relay_env.channels.jakes import Jakes
from relay_env.channels.seeding import Episode
from relay_env.channels.trace import Replay
from relay_env.channels.trace_files import kept_in_memory
from relay_env.core_config import CoreConfig
from relay_env.kernels import random
from relay_env.kernels.launcher import Launcher
from relay_env.support.arrays import FloatArray, IntArray

_OF_EVERY_LINK = (
    *("clusters", "antennas", "exchange", "snr_db", "csi_beta", "csi_alpha"),
    *("channel_model", "doppler", "fading", "coherence_slots", "rician_k"),
    *("antenna_correlation", "line_of_sight"),
)
_DIRECT_KEY = np.array([0x5D1EC7ED, 0x9E3779B9], np.uint32)


class Channels:
    """All links of all rows, in the kernels' layout.

    `true` is H, `estimate` is the receivers' Ĥ, and `seen` is the scheduler's: the estimate of
    `feedback_delay` slots ago. Those that are equal are one array.
    """

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        self._config, self._of_relays = config, _Draws(config, launch)
        self._direct = _DirectDraws(config, launch) if config.has_direct_links else None
        # A ring of the estimates that are on their way to the scheduler. A held draw is copied.
        self._history = layout.allocate(config, config.feedback_delay + 1, launch.rows)
        self.estimate = self.seen = self._history[0]
        self.true = np.zeros_like(self.estimate) if config.csi_beta else self.estimate
        self._hold, self.clock = config.coherence_slots, -1

    @property
    def slots_left(self) -> float:
        """How often `advance` may still be called: without end, except on a trace."""
        return (self._of_relays.fading.blocks_left + 1) * self._hold - 1 - self.clock % self._hold

    def keeping_trace(self) -> contextlib.AbstractContextManager[None]:
        """Within it, this network's trace is the one in memory, whatever became of its file."""
        if isinstance(fading := self._of_relays.fading, Replay):
            return kept_in_memory(self._config, fading.trace)
        return contextlib.nullcontext()

    def reset(self, episode: Episode) -> None:
        self._of_relays.reset(episode)
        if self._direct:
            self._direct.reset(episode._replace(keys=direct_keys(episode)))
        self.clock = -1
        for _ in self._history:
            self.advance()

    def advance(self) -> None:
        """Move to the next slot."""
        self.clock += 1
        block, held = divmod(self.clock, self._hold)
        if (ring := len(self._history)) > 1:
            last, self.estimate = self.estimate, self._history[self.clock % ring]
            self.seen = self._history[(self.clock + 1) % ring]
            self.true = self.true if self._config.csi_beta else self.estimate
            if held:
                self.estimate[:] = last
        if not held:
            self._of_relays.draw(block, self.true, self.estimate)
            if self._direct:
                self._direct.draw(block, self.true, self.estimate)


def direct_keys(episode: Episode) -> IntArray:
    """The direct links have random numbers of their own, so adding them changes no other link."""
    return np.asarray(episode.keys ^ _DIRECT_KEY)


class _Draws:
    """H and Ĥ of the relays' links, from a fading model, the gains and the estimation error."""

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        self._config, self._amplitudes = config, _amplitudes(config)
        model = Replay if config.trace is not None else CHANNEL_MODELS.get(config.channel_model)
        self.fading = (Jakes if config.fading == "jakes" else model or UserModel)(config, launch)
        changes = config.antenna_correlation, config.rician_k, config.reciprocal, config.csi_beta
        self._is_as_drawn = not any(changes) and self._amplitudes is None

    def reset(self, episode: Episode) -> None:
        self.fading.reset(episode)
        if self._config.rician_k:
            self._line_of_sight = line_of_sight(self._config, self.fading)

    def draw(self, block: int, true: FloatArray, estimate: FloatArray) -> None:
        self.fading.draw(block, true)
        if self._is_as_drawn:
            return
        config = self._config
        if config.antenna_correlation:
            correlate(config, true)
        if config.rician_k:
            true *= math.sqrt(1 / (config.rician_k + 1))
            true += self._line_of_sight
        if config.reciprocal:
            self._mirror(true)
        if self._amplitudes is not None:
            true *= self._amplitudes
        if config.csi_beta:
            self.fading.normals(random.ESTIMATION_ERROR, block, estimate)
            if config.reciprocal:
                self._mirror(estimate)
            estimate *= math.sqrt(config.csi_error_variance)
            estimate += true

    def _mirror(self, channels: FloatArray) -> None:
        """A user's BC channel is the transpose of its columns of the first M rows of MA's."""
        ma, bc, *_ = layout.views(self._config, channels)
        m = self._config.antennas
        for user in range(self._config.users):
            bc[:, user] = ma[:, :m, user * m : (user + 1) * m].swapaxes(1, 2)


class _DirectDraws(_Draws):
    """A direct link is drawn as the downlink of a lone relay, so every fading model serves it."""

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        shared = {name: getattr(config, name) for name in _OF_EVERY_LINK}
        shared |= dict.fromkeys(["ma_gain_db", "bc_gain_db"], config.direct_gain_db)
        super().__init__(lone := type(config)(relays=1, **shared), launch)
        self._true, self._estimate = layout.allocate(lone, 2, launch.rows)
        # Where the downlinks lie in its rows, and the direct links in the network's.
        *relayed, size = map(math.prod, layout.blocks(config))
        self._from, self._to = slice(size, 2 * size), slice(sum(relayed), sum(relayed) + size)

    def draw(self, block: int, true: FloatArray, estimate: FloatArray) -> None:
        super().draw(block, self._true, self._estimate)
        true[:, self._to] = self._true[:, self._from]
        if estimate is not true:
            estimate[:, self._to] = self._estimate[:, self._from]


def _amplitudes(config: CoreConfig) -> FloatArray | None:
    """The factor on each entry of a row, or None if all are 1."""
    gains = config.user_gains_db
    if not gains.any():
        return None
    row, (to_relay, to_user) = layout.allocate(config, 1), 10 ** (gains / 20)
    ma, bc, *_ = layout.views(config, row)
    ma[...] = to_relay.reshape(-1, 1, config.links).repeat(config.antennas, axis=0)
    bc[...] = to_user.reshape(-1, 1, 1, 1, config.links)
    return row
