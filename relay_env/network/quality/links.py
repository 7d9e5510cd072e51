"""The figures of all links at once, for any rows of channels, as [row, sending action]."""

import functools

import numpy as np

from relay_env.channels.layout import channel_shapes
from relay_env.core_config import CoreConfig
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.link.modulation import MODULATIONS
from relay_env.link.phy import check_link_errors
from relay_env.link.receivers import RECEIVERS, exhaustive, maximum_likelihood
from relay_env.network.constants import HopParameters, KernelParameters
from relay_env.network.protocols import BROADCASTS, best_others
from relay_env.network.quality import kernels
from relay_env.support.arrays import FloatArray

# The paper's links and the classic one-way ones get code of their own, twice as fast. Other shapes
# share one build.
_UNROLLED = (2, "bpsk", "ml", 2, 1), (1, "bpsk", "ml", 1, 1)
_CAPPED = 0.0, 0.5
_F32 = np.dtype(np.float32)


def phases(config: CoreConfig, span: int) -> tuple[HopParameters, HopParameters]:
    """MA's, and that of a BC code over `span` symbols."""
    shape = (config.antennas, config.modulation, config.receiver, config.users, span)
    unrolled, found = shape in _UNROLLED, []
    # With one antenna the code is orthogonal. Its textbook combiner is ML, and its error is exact.
    combiner = "zf" if span > 1 and config.antennas == 1 else config.receiver
    for width, xor, receiver in (
        (config.users, config.users > 1, config.receiver),
        (span, False, combiner),
    ):
        streams, energy = width * config.antennas, config.energy_per_antenna
        hop = MODULATIONS[config.modulation].hop(streams, energy, xor, unrolled)
        found.append(HopParameters(hop, maximum_likelihood(hop), RECEIVERS[receiver](hop)))
    return found[0], found[1]


def _by_word(side: HopParameters) -> HopParameters:
    return side._replace(receiver=exhaustive.exhaustive(side.hop, whole_words=True))


class Links:
    """Its methods take channels as `combined` gives them."""

    power: FloatArray | None = None  # [row, mode and link]: the mechanisms' factor on energy

    def __init__(self, config: CoreConfig, parameters: KernelParameters, launch: Launcher) -> None:
        self._config, self._launch = config, launch
        self.model = parameters, *phases(config, parameters.span)
        receiver = RECEIVERS[config.receiver]
        self.has_own_receiver = not getattr(receiver, "func", receiver).__module__.startswith(
            "relay_env."
        )
        # Distances and rates need no receiver, so one build of theirs serves them all.
        self.geometry = parameters, *(side._replace(receiver=None) for side in self.model[1:])
        self._combine = BROADCASTS[config.broadcast].combine
        if self._combine:
            alone = (side._replace(receiver=None) for side in phases(config, 1))
            self._alone = parameters._replace(span=1), *alone
        self._alone_calls = Launcher(launch.rows).calls  # a launcher keeps to one set of types
        self._amplitudes, self._scratch = np.sqrt(config.energies), np.empty((launch.rows, 0), _F32)
        self._scales = bool((self._amplitudes != 1).any())
        self._width, self.packet_bits = 2 * config.links, config.packet_bits
        self._shape = launch.rows, self._width * len(self._amplitudes)
        self._energies = config.energies.repeat(self._width)[None]
        self._energies.setflags(write=False)
        self._bits = np.full(self._shape[1], config.packet_bits, _F32)
        words = config.packet_symbols * (
            1 if self.has_tables else config.antennas * config.symbol_bits
        )
        per_mode = [words, words * config.users / (parameters.span if self.has_tables else 1)]
        self._words = (
            np.tile(per_mode, len(self._amplitudes)).repeat(config.links).astype(np.float32)
        )
        self._csi_shapes = [(launch.rows, 2 * int(np.prod(s))) for s in channel_shapes(config)]

    @functools.cached_property
    def _by_word(self) -> tuple[KernelParameters, HopParameters, HopParameters]:
        parameters, ma, bc = self.model
        return (parameters, _by_word(ma), _by_word(bc)) if self.has_tables else self.model

    @functools.cached_property
    def certain(self) -> FloatArray:
        return np.ones(self._shape, _F32)

    @functools.cached_property
    def has_tables(self) -> bool:
        return all(isinstance(side.receiver, exhaustive.Exhaustive) for side in self.model[1:])

    @property
    def has_mean_errors(self) -> bool:
        return self._combine is None and self.has_tables

    def combined(self, seen: FloatArray, *others: FloatArray) -> tuple[FloatArray, ...]:
        """The channels as the hops meet them. Any partner relays are chosen on `seen`."""
        if self._combine is None:
            return seen, *others
        distance = np.empty((len(seen), 2 * self._config.links), np.float32)
        self._alone_calls[kernels.link_distances](*self._alone, seen, distance)
        partners = best_others(self._config, distance[:, self._config.links :])
        distinct = {id(channels): channels for channels in (seen, *others)}
        made = {key: self._combine(self._config, h, partners) for key, h in distinct.items()}
        return tuple(made[id(channels)] for channels in (seen, *others))

    def energies(self) -> FloatArray:
        """[row or 1, sending action]: the energy of each hop."""
        if self.power is None:
            return self._energies
        return np.asarray(self._energies * np.tile(self.power, self._config.levels))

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
        self,
        true: FloatArray,
        estimate: FloatArray | None = None,
        level: int | None = None,
        by_word: bool = False,
    ) -> FloatArray:
        """At every power level, or at one. `by_word` counts wrong words, where there are tables."""
        parameters, ma, bc = self._by_word if by_word else self.model
        gains, shape = self._amplitudes, self._shape
        if level is not None:
            gains, shape = gains[level : level + 1], (shape[0], self._width)
        out, calls = np.zeros(shape, _F32), self._launch.calls
        if parameters.ideal:
            return out
        if estimate is not None and estimate is not true:
            calls[kernels.link_mismatched_errors](parameters, ma, bc, gains, true, estimate, out)
        else:
            if self._scales and self._scratch.shape != true.shape:
                self._scratch = np.zeros_like(true)
            calls[kernels.link_errors](parameters, ma, bc, gains, true, self._scratch, out)
        if self.has_own_receiver:
            self.check_errors(out)
        return out

    def check_errors(self, errors: FloatArray) -> None:
        check_link_errors(self._config.receiver, errors)

    def clean_chances(self, true: FloatArray, estimate: FloatArray | None = None) -> FloatArray:
        """The chance that a hop has no wrong bit, by the union bound on a word's error."""
        errors = self.errors(true, estimate, None, True)
        self._alone_calls[kernels.survivals](errors, self._words, errors)
        return errors

    def packet_chances(self, errors: FloatArray) -> FloatArray:
        """That one packet crosses links with these `errors` unharmed."""
        self._alone_calls[kernels.survivals](errors, self._bits, out := np.empty(self._shape, _F32))
        return out

    def mean_errors(
        self, mean: FloatArray, variance: FloatArray, limits: tuple[float, float] = _CAPPED
    ) -> FloatArray:
        """Over H ~ CN(mean, variance [mode, link]), for receivers that know H."""
        padded = np.pad(variance, ((0, 0), (0, LANES))).astype(np.float32)
        parts = np.zeros((len(self._amplitudes), len(mean), self._width), _F32)
        for gain, out in zip(self._amplitudes.astype(_F32).tolist(), parts, strict=True):
            moments = (mean, padded) if gain == 1 else (mean * gain, padded * gain**2)
            self._launch.calls[kernels.link_mean_errors](*self.model, *moments, limits, out)
        return np.concatenate(parts, axis=1)

    def rates(self, channels: FloatArray, weakest: bool = False) -> FloatArray:
        (parameters, ma, bc), out = self.geometry, np.empty(self._shape, _F32)
        self._launch.calls[kernels.link_rates](
            parameters, ma, bc, self._amplitudes, channels, weakest, out
        )
        return out
