"""CSI that is fed back with a few bits."""

import functools
from typing import Any

import numpy as np
import scipy  # its parts load at their first use

from relay_env import Batch, Config, Mechanism, field, kernel


class QuantisedCSI(Mechanism):
    """Limited feedback: the scheduler is told each entry of the channel estimates Ĥ in a few bits.

    The real and the imaginary part each pass through the Lloyd–Max quantiser of a normal with that
    part's mean power. Receivers keep their own estimates.
    """

    bits: int = field(..., "For each real or imaginary part.", ge=1, le=8)

    keeps = ("levels", "hinders")

    def check(self, config: Config) -> None:
        if config.trace is not None or config.channel_model != "gaussian":
            raise ValueError("it must know each entry's mean power: set no trace or channel_model")

    def reset(self, network: Batch) -> None:
        config = network.config
        powers = 10 ** (config.user_gains_db / 10) + config.csi_error_variance
        up, down = np.sqrt(powers / 2).transpose(0, 2, 3, 1)  # each [cluster, relay, user]
        ma, bc = network.channels(true=False)
        by_entry = up.repeat(config.antennas, axis=2)[:, :, None], down[..., None, None]
        self._spreads = [
            np.broadcast_to(spread, part.shape[1:]).repeat(2).astype(np.float32)
            for spread, part in zip(by_entry, (ma, bc), strict=True)
        ]
        self._levels = lloyd_max(self.bits).astype(np.float32)
        self._thresholds = (self._levels[1:] + self._levels[:-1]) / 2

    def feedback(self, network: Batch) -> tuple[Any, Any]:
        told = []
        for part, spreads in zip(network.channels(true=False), self._spreads, strict=True):
            reals = part.view(np.float32).reshape(network.rows, -1)
            _quantise(spreads, self._thresholds, self._levels, reals, out := np.empty_like(reals))
            told.append(out.view(np.complex64).reshape(part.shape))
        return told[0], told[1]

    def state(self, network: Batch) -> dict[str, Any]:
        return {}


@functools.cache
def lloyd_max(bits: int) -> Any:
    """The levels for a standard normal: each is the mean of the values that lie nearest to it."""

    def misses(levels: Any) -> Any:
        edges = np.r_[0, (levels[1:] + levels[:-1]) / 2, np.inf]
        densities, tails = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), scipy.special.ndtr(-edges)
        return np.diff(densities) / np.diff(tails) - levels

    half = 2 ** (bits - 1)
    start = np.sqrt(3) * scipy.special.ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    positive = scipy.optimize.root(misses, start, tol=1e-12).x
    return np.r_[-positive[::-1], positive]


@kernel
def _quantise(spreads: Any, thresholds: Any, levels: Any, values: Any, out: Any) -> None:
    """`values` is [row, part], and `spreads` are the parts' standard deviations."""
    for row in range(len(values)):
        for part in range(len(spreads)):
            out[row, part] = levels[0] * spreads[part]
        for step in range(len(thresholds)):  # outside the loop over the parts, which is then SIMD
            threshold, level = thresholds[step], levels[step + 1]
            for part in range(len(spreads)):
                is_above = values[row, part] >= threshold * spreads[part]
                out[row, part] = level * spreads[part] if is_above else out[row, part]
