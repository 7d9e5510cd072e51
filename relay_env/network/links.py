"""The distance, error and rate of all links at once, each as [row, hop]."""

import functools
import math
import operator

import numpy as np

from relay_env.channels import layout
from relay_env.core_config import CoreConfig
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import LANES
from relay_env.link.modulation import MODULATIONS
from relay_env.link.phy import check_link_errors
from relay_env.link.receivers import RECEIVERS, exhaustive, maximum_likelihood
from relay_env.network import link_kernels as kernels
from relay_env.network.actions import BC, actions_of
from relay_env.network.hop import BAND, HopParameters, KernelParameters
from relay_env.network.joint import JointHops
from relay_env.network.observation import csi_sizes
from relay_env.network.protocols import BROADCASTS, best_others
from relay_env.support.arrays import Array, FloatArray, Observation

# The paper's links and the classic one-way ones get code of their own, twice as fast. Other shapes
# share one build.
_UNROLLED = (2, "bpsk", "ml", 2, 1), (1, "bpsk", "ml", 1, 1)
_CAPPED = 0.0, 0.5
_F32 = np.dtype(np.float32)


def _bands(config: CoreConfig, span: int) -> Array:
    bands, start = [], 0
    for mode, block in enumerate(layout.blocks(config, span)):
        receivers, size = config.users if mode == BC else 1, math.prod(block)
        bands.append((mode, *actions_of(config).runs[mode], start, size // receivers, receivers))
        start += size
    return np.array(bands, BAND)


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

    power: FloatArray | None = None  # [row, column]: the mechanisms' factor on energy
    shows_csi = False  # whether observations need `add_csi`

    def __init__(self, config: CoreConfig, launch: Launcher, bits: bool = True) -> None:
        self._config, self._launch, self.actions = config, launch, actions_of(config)
        self.joint = JointHops(self.actions, launch.rows) if self.actions.joint else None
        said, span = config.declared, BROADCASTS[config.broadcast].relays
        parameters = KernelParameters(
            bands=_bands(config, span),
            levels=config.levels,
            symbols=config.packet_symbols,
            exact=config.csi_beta == 0,
            users=config.users,
            span=span,
            bits=bool(bits),
            ideal=not said.sends_bits,
            clean=said.is_error_free,
        )
        self.model = parameters, *phases(config, span)
        vectors = -(-config.packet_symbols // LANES) + span - 1
        self.stored_symbols = vectors * LANES if said.sends_bits else 0  # for each group
        receiver = RECEIVERS[config.receiver]
        self.has_own_receiver = not getattr(receiver, "func", receiver).__module__.startswith(
            "relay_env."
        )
        # Distances and rates need no receiver, so one build of theirs serves them all.
        self.geometry = parameters, *(side._replace(receiver=None) for side in self.model[1:])
        self._combine, self._plain_bands = BROADCASTS[config.broadcast].combine, _bands(config, 1)
        self.has_code = self._combine is not None  # whether several relays broadcast together
        if self.has_code:
            alone = (side._replace(receiver=None) for side in phases(config, 1))
            self._alone = parameters._replace(span=1, bands=self._plain_bands), *alone
        self._alone_calls = Launcher(launch.rows).calls  # a launcher keeps to one set of types
        self._amplitudes, self._scratch = np.sqrt(config.energies), np.empty((launch.rows, 0), _F32)
        self._scales = bool((self._amplitudes != 1).any())
        self._shape, self.packet_bits = (launch.rows, self.actions.hops), config.packet_bits
        self._bits = np.full(self.actions.hops, config.packet_bits, _F32)
        words = config.packet_symbols if self.has_tables else config.antennas * config.packet_bits
        in_bc = words * config.users / (span if self.has_tables else 1)
        self._words = np.where(self.actions.mode == BC, in_bc, words).astype(_F32)
        sizes = csi_sizes(config)
        self._csi_shapes = [(key, (launch.rows, size)) for key, size in sizes.items()]
        self._csi_of = operator.itemgetter(*sizes)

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
        distance = np.empty(self._shape, np.float32)
        self._alone_calls[kernels.link_distances](*self._alone, seen, distance)
        partners = best_others(self._config, self.actions.split(distance)[:, 0, BC])
        distinct = {id(channels): channels for channels in (seen, *others)}
        made = {key: self._combine(self._config, h, partners) for key, h in distinct.items()}
        return tuple(made[id(channels)] for channels in (seen, *others))

    def energies(self) -> FloatArray:
        """[row or 1, hop]: the energy of each hop."""
        energies = self.actions.energy
        return (
            energies[None].copy()
            if self.power is None
            else energies * self.power[:, self.actions.column]
        )

    def add_csi(self, observation: Observation, seen: FloatArray) -> None:
        """Each mode's key, from channels that are not `combined`."""
        for key, shape in self._csi_shapes:
            observation[key] = np.empty(shape, _F32)
        self._launch.calls[kernels.link_csi](self._plain_bands, seen, self._csi_of(observation))

    def distances(self, channels: FloatArray) -> FloatArray:
        out = np.empty(self._shape, _F32)
        self._launch(kernels.link_distances, *self.geometry, channels, out)
        if self.joint:
            out[...] = out[:, self.actions.link] * self.joint.snr
        return out

    def errors(
        self,
        true: FloatArray,
        estimate: FloatArray | None = None,
        level: int | None = None,
        by_word: bool = False,
    ) -> FloatArray:
        """With a `level`, the others get 0. `by_word` counts wrong words, given tables."""
        parameters, ma, bc = self._by_word if by_word else self.model
        first, gains = 0, self._amplitudes
        if level is not None:
            first, gains = level, gains[level, None]
        out, calls = np.zeros(self._shape, _F32), self._launch.calls
        if parameters.ideal:
            return out
        if estimate is not None and estimate is not true:
            calls[kernels.link_mismatched_errors](
                parameters, ma, bc, first, gains, true, estimate, out
            )
        else:
            if self._scales and self._scratch.shape != true.shape:
                self._scratch = np.zeros_like(true)
            calls[kernels.link_errors](parameters, ma, bc, first, gains, true, self._scratch, out)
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
        """Over H ~ CN(mean, variance [link]), for receivers that know H."""
        padded, out = np.pad(variance, (0, LANES)).astype(_F32), np.zeros(self._shape, _F32)
        for level, gain in enumerate(self._amplitudes.astype(_F32).tolist()):
            moments = (mean, padded) if gain == 1 else (mean * gain, padded * gain**2)
            self._launch.calls[kernels.link_mean_errors](*self.model, level, *moments, limits, out)
        return out

    def rates(self, channels: FloatArray, weakest: bool = False) -> FloatArray:
        (parameters, ma, bc), out = self.geometry, np.empty(self._shape, _F32)
        self._launch.calls[kernels.link_rates](
            parameters, ma, bc, self._amplitudes, channels, weakest, out
        )
        if self.joint:
            hops = self.actions.rows, self.actions.single, self.joint.snr
            self._launch.calls[kernels.joint_rates](
                parameters, ma, bc, *hops, channels, weakest, out
            )
        return out
