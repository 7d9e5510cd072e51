"""The figures of all links at once, for any rows of channels, as [row, sending action]."""

import functools
from typing import Any

import numpy as np

from relay_env.channels.layout import channel_shapes
from relay_env.config import Config
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.link.modulation import MODULATIONS
from relay_env.link.receivers import RECEIVERS, exhaustive, maximum_likelihood
from relay_env.network.constants import Network, Phase
from relay_env.network.protocols import BROADCASTS, best_others
from relay_env.network.quality import kernels
from relay_env.support.arrays import FloatArray

_CAPPED = 0.0, 0.5


def phases(config: Config, span: int) -> tuple[Phase, Phase]:
    """MA's, and that of a BC code over `span` symbols."""
    # The paper's links get code of their own, twice as fast. Other shapes share one build.
    paper = (config.antennas, config.modulation, config.receiver, config.users, span)
    unrolled, found = paper == (2, "bpsk", "ml", 2, 1), []
    # With one antenna the code is orthogonal. Its textbook combiner is ML, and its error is exact.
    combiner = "zf" if span > 1 and config.antennas == 1 else config.receiver
    for width, xor, receiver in (
        (config.users, config.users > 1, config.receiver),
        (span, False, combiner),
    ):
        streams, energy = width * config.antennas, config.energy_per_antenna
        hop = MODULATIONS[config.modulation].hop(streams, energy, xor, unrolled)
        found.append(Phase(hop, maximum_likelihood(hop), RECEIVERS[receiver](hop)))
    return found[0], found[1]


def _by_word(phase: Phase) -> Phase:
    return phase._replace(receiver=exhaustive.exhaustive(phase.hop, whole_words=True))


class Links:
    """Its figures take channels as `combined` gives them."""

    def __init__(self, config: Config, network: Network, launch: Launcher) -> None:
        self._config, self._launch = config, launch
        self.model = network, *phases(config, network.span)
        # Unboxing arguments is most of a single step, and distances need no receiver.
        self.geometry = network, *(phase._replace(receiver=None) for phase in self.model[1:])
        self._combine = BROADCASTS[config.broadcast].combine
        if self._combine:
            alone = (phase._replace(receiver=None) for phase in phases(config, 1))
            self._alone = network._replace(span=1), *alone
            self._launch_alone = Launcher(launch.rows)  # a launcher keeps to one set of types
        self._amplitudes = np.sqrt(config.energies).astype(np.float32).tolist()
        self._width = 2 * config.links
        words = config.packet_symbols * (
            1 if self.has_tables else config.antennas * config.symbol_bits
        )
        per_mode = [words, words * config.users / (network.span if self.has_tables else 1)]
        self._words = (
            np.tile(per_mode, len(self._amplitudes)).repeat(config.links).astype(np.float32)
        )
        self._csi_shapes = [(launch.rows, 2 * int(np.prod(s))) for s in channel_shapes(config)]

    @functools.cached_property
    def _by_word(self) -> tuple[Network, Phase, Phase]:
        network, ma, bc = self.model
        return (network, _by_word(ma), _by_word(bc)) if self.has_tables else self.model

    @property
    def has_tables(self) -> bool:
        return all(isinstance(phase.receiver, exhaustive.Exhaustive) for phase in self.model[1:])

    @property
    def has_mean_errors(self) -> bool:
        return self._combine is None and self.has_tables

    def combined(self, seen: FloatArray, *others: FloatArray) -> tuple[FloatArray, ...]:
        """The channels as the hops meet them. Any partner relays are chosen on `seen`."""
        if self._combine is None:
            return seen, *others
        distance = np.empty((len(seen), 2 * self._config.links), np.float32)
        self._launch_alone(kernels.link_distances, *self._alone, seen, distance)
        partners = best_others(self._config, distance[:, self._config.links :])
        distinct = {id(channels): channels for channels in (seen, *others)}
        made = {key: self._combine(self._config, h, partners) for key, h in distinct.items()}
        return tuple(made[id(channels)] for channels in (seen, *others))

    def csi(self, seen: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Of channels that are not `combined`."""
        ma_shape, bc_shape = self._csi_shapes
        ma, bc = np.empty(ma_shape, np.float32), np.empty(bc_shape, np.float32)
        self._launch.calls[kernels.link_csi](self._config.links, seen, ma, bc)
        return ma, bc

    def distances(self, channels: FloatArray) -> FloatArray:
        out = np.empty((len(channels), 2 * self._config.links), np.float32)
        self._launch(kernels.link_distances, *self.geometry, channels, out)
        return np.tile(out, len(self._amplitudes))

    def errors(
        self, true: FloatArray, estimate: FloatArray | None = None, level: int | None = None
    ) -> FloatArray:
        """At every power level, or at one."""
        return self._errors(self.model, true, estimate, level)

    def clean_chances(self, true: FloatArray, estimate: FloatArray | None = None) -> FloatArray:
        """The chance that a hop has no wrong bit, by the union bound on a word's error."""
        errors = self._errors(self._by_word, true, estimate)
        np.log1p(np.negative(errors, out=errors), out=errors)
        errors *= self._words
        return np.asarray(np.exp(np.maximum(errors, -60, out=errors), out=errors))

    def _errors(
        self, model: Any, true: FloatArray, estimate: FloatArray | None, level: int | None = None
    ) -> FloatArray:
        gains = self._amplitudes if level is None else self._amplitudes[level : level + 1]
        if model[0].ideal:
            return np.zeros((len(true), self._width * len(gains)), np.float32)
        if estimate is None or estimate is true:
            return self._at_each(gains, kernels.link_errors, model, [true])
        return self._at_each(gains, kernels.link_mismatched_errors, model, [true, estimate])

    def mean_errors(
        self, mean: FloatArray, variance: FloatArray, limits: tuple[float, float] = _CAPPED
    ) -> FloatArray:
        """Over H ~ CN(mean, variance [mode, link]), for receivers that know H."""
        padded = np.pad(variance, ((0, 0), (0, LANES))).astype(np.float32)
        parts = [
            self._measure(kernels.link_mean_errors, self.model, mean * a, padded * a**2, limits)
            for a in self._amplitudes
        ]
        return np.concatenate(parts, axis=1)

    def rates(self, channels: FloatArray, weakest: bool = False) -> FloatArray:
        return self._at_each(self._amplitudes, kernels.link_rates, self.model, [channels], weakest)

    def _at_each(
        self, gains: list[float], kernel: Kernel, model: Any, channels: list[FloatArray], *more: Any
    ) -> FloatArray:
        if gains == [1]:
            return self._measure(kernel, model, *channels, *more)
        parts = [self._measure(kernel, model, *(h * a for h in channels), *more) for a in gains]
        return np.concatenate(parts, axis=1)

    def _measure(self, kernel: Kernel, model: Any, *arguments: Any) -> FloatArray:
        out = np.zeros((self._launch.rows, self._width), np.float32)
        self._launch.calls[kernel](*model, *arguments, out)
        return out
