"""Fading models: the sources of unit-power channels, by the name that `channel_model` takes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.kernels import random
from relay_env.kernels.launcher import Launcher
from relay_env.support import plugins, tables
from relay_env.support.arrays import FloatArray

MAX_AMPLITUDE = 1e3  # of a user's channel entry; single precision needs the headroom


class Fading:
    """Fills rows in the kernels' layout, once per coherence block."""

    blocks_left: float = math.inf  # after the last one drawn
    reads_doppler = False

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        self.config, self.launch = config, launch
        self._size = layout.channel_size(config)

    def reset(self, episode: Episode) -> None:
        self.episode = episode

    def draw(self, block: int, out: FloatArray) -> None:
        """Called with block = 0, 1, 2, ... after each reset."""
        raise NotImplementedError

    def normals(self, stream: int, block: int, out: FloatArray) -> None:
        """Independent CN(0, 1) entries that depend on the episode, `stream` and `block` alone."""
        counter = self.episode.counter(stream, block)
        self.launch.calls[random.draw_normals](self.episode.keys, counter, self._size, out)


def correlation(config: CoreConfig, blocks: int = 1) -> float:
    """Between two draws of the Gaussian model that lie `blocks` apart."""
    if config.doppler is None:
        return float(blocks == 0)
    from scipy.special import j0  # slow to import, and most networks never need it

    turn = 2 * math.pi * config.doppler * config.coherence_slots
    return float(j0(turn * blocks) if config.fading == "jakes" else j0(turn) ** blocks)


class Gaussian(Fading):
    """Rayleigh fading: independent blocks, or h ← ρ·h + √(1−ρ²)·w with ρ = J0(2π·doppler·block)."""

    reads_doppler = True

    def __init__(self, config: CoreConfig, launch: Launcher) -> None:
        super().__init__(config, launch)
        self._correlation = correlation(config)
        if self._correlation:
            self._scratch = layout.allocate(config, launch.rows)
            altered = not config.has_white_fading or config.reciprocal or config.gains_db.any()
            # `Channels` changes such draws in place. Others can serve as the next one's start.
            self._own = layout.allocate(config, launch.rows) if altered else None

    def draw(self, block: int, out: FloatArray) -> None:
        if not self._correlation:
            return self.normals(random.SCATTER, block, out)
        target = out if self._own is None else self._own
        if block:
            source = self.episode.keys, self.episode.counter(random.SCATTER, block), self._size
            factors = math.sqrt(1 - self._correlation**2), self._correlation
            arrays = self._previous, self._scratch, target
            self.launch(random.draw_correlated, *source, *factors, *arrays)
        else:
            self.normals(random.SCATTER, block, target)
        self._previous: FloatArray = target
        if target is not out:
            out[:] = target


class UserModel(Fading):
    """A user's class in plain NumPy: `Model(config, rng)`, whose `step()` gives (h_ma, h_bc)."""

    def reset(self, episode: Episode) -> None:
        super().reset(episode)
        model = plugins.resolve(self.config.channel_model)
        rows = range(self.launch.rows)
        self._models = [model(self.config, episode.generator(row)) for row in rows]

    def draw(self, block: int, out: FloatArray) -> None:
        ma, bc = zip(*(self._checked(model.step()) for model in self._models), strict=True)
        layout.pack(self.config, (np.array(ma), np.array(bc)), out)

    def _checked(self, channels: Any) -> Any:
        name, expected = self.config.channel_model, layout.channel_shapes(self.config)
        found = tuple(map(np.shape, channels)) if isinstance(channels, tuple | list) else channels
        if not isinstance(found, tuple) or found != expected:
            raise ValueError(
                f"channel_model {name}: step() must return (h_ma, h_bc) of shapes {expected}, "
                f"found {found if isinstance(found, tuple) else type(found).__name__}"
            )
        if not all((np.abs(part) <= MAX_AMPLITUDE).all() for part in channels):
            raise ValueError(f"channel_model {name}: an entry is NaN or above {MAX_AMPLITUDE:g}")
        return channels


CHANNEL_MODELS: dict[str, Callable[[CoreConfig, Launcher], Fading]] = tables.CHANNEL_MODELS
CHANNEL_MODELS["gaussian"] = Gaussian
