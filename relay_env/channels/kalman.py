"""What the estimates seen so far say about the present channels."""

import numpy as np

from relay_env.channels import fading, layout, trace
from relay_env.channels.seeding import Domain
from relay_env.channels.trace_files import read_trace
from relay_env.core_config import CoreConfig
from relay_env.support import plugins
from relay_env.support.arrays import FloatArray

_SLOW = 0.99


class KalmanFilter:
    """A Kalman filter on each entry: given all estimates seen, H is CN(`mean`, `variance`).

    That is exact for the Gaussian model. For a line of sight or a trace it is the best first-order
    fit, and a user's model is taken to change slowly.
    """

    def __init__(self, config: CoreConfig) -> None:
        self._config, self._correlation = config, _correlation(config)
        self._power = 10 ** (layout.link_gains_db(config) / 10)  # [link], like `variance`

    @property
    def needs_history(self) -> bool:
        """Whether earlier estimates or the slot's number add to what the last estimate says."""
        config = self._config
        filters_noise = config.csi_beta and self._correlation
        return bool(filters_noise or (config.feedback_delay and config.coherence_slots > 1))

    def update(self, clock: int, seen: FloatArray) -> None:
        """Call once in each slot, with the channels' `clock` and the scheduler's CSI."""
        config, rho = self._config, self._correlation
        seen_block, held = divmod(clock - config.feedback_delay, config.coherence_slots)
        if not config.csi_beta:
            self._filtered, self._error = seen, np.zeros_like(self._power)
        elif not held:
            prior = self._aged(self._error, rho) if seen_block else self._power
            gain = prior / (prior + config.csi_error_variance)
            expected = np.float32(rho) * self._filtered if seen_block and rho else np.float32(0)
            self._filtered = expected + layout.per_entry(config, gain) * (seen - expected)
            self._error = prior * (1 - gain)
        self.blocks_late = clock // config.coherence_slots - seen_block
        if config.fading == "jakes":
            rho = fading.correlation(config, self.blocks_late)
        else:
            rho **= self.blocks_late
        self.mean, self.variance = self._filtered * np.float32(rho), self._aged(self._error, rho)

    def _aged(self, error: FloatArray, correlation: float) -> FloatArray:
        kept = correlation**2
        return np.asarray(kept * error + (1 - kept) * self._power)


def _correlation(config: CoreConfig) -> float:
    if plugins.is_reference(config.channel_model):
        return _SLOW
    scattered = fading.correlation(config)
    if config.trace is not None:
        slots = trace.split_of(config, Domain.TRAINING)[1]
        h = read_trace(config)[0][slots.start : slots.stop][:10_000]
        scattered = float(np.vdot(h[:-1], h[1:]).real / (np.vdot(h, h).real or 1))
    return (scattered + config.rician_k) / (1 + config.rician_k)
