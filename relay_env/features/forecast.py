"""Each action's expected link term and chance of success, given imperfect CSI.

The link error of ML detection has closed forms. Everything else is read from `calibration`.
"""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels import layout
from relay_env.channels.channels import Channels
from relay_env.channels.kalman import KalmanFilter
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.features.calibration import Bins, Curves, kinds_of_links, look_up
from relay_env.features.predicted_reward import LinkMetrics, RewardPredictor
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.special import log
from relay_env.link.modulation import MODULATIONS
from relay_env.network.actions import BC
from relay_env.network.buffers import Buffers, allocate
from relay_env.network.hooks.calls import Hooks
from relay_env.network.hop_rewards import reward_of
from relay_env.network.links import Links
from relay_env.network.observation import why_no_forecast
from relay_env.support.arrays import FloatArray

_LINKS_AT_ONCE, _SAMPLES = 8192, 1_000_000
_OLDEST = 160  # slots: an older estimate is taken to say nothing
_CAP_MATTERS = 0.02  # a best link's error, above which the cap of ½ bends the closed forms
_ENOUGH = 200  # links that must carry the mean of what the best ones earn


class Strength:
    """One number for each link, that rises with what it is likely to earn."""

    def __init__(self, config: CoreConfig, links: Links) -> None:
        self._config, self._links, self.kalman = config, links, KalmanFilter(config)
        self.filters = not config.declared.hears_pilots  # the filter needs every slot's estimate
        self._underflows = (
            config.snr_db + layout.link_gains_db(config).max() + config.power_db.max() > 10
        )
        self._has_least_rate = config.declared.least_rate is not None
        self._by_rate = self._has_least_rate or reward_of(config).ranks_by_rate
        self._calls = Launcher(1).calls

    def __call__(self, seen: FloatArray) -> FloatArray:
        config, links = self._config, self._links
        mean = links.combined(seen, self.kalman.mean if self.filters else seen)[1]
        if self._by_rate:
            return links.rates(mean, weakest=self._has_least_rate)
        errors = self.errors(seen) if self.filters else links.errors(mean)
        self._calls[_strengths](errors, strength := np.empty(errors.shape, np.float32))
        if self._underflows:
            energies = config.energy_per_antenna * links.actions.energy
            beyond = np.sqrt(links.distances(mean) * energies / 4, dtype=np.float32)
            strength = np.where(errors > 1e-30, strength, np.maximum(strength, beyond))
        return np.asarray(strength, np.float32)

    def errors(self, seen: FloatArray) -> FloatArray:
        """The expected link error where it has a closed form, and else a guess in its manner."""
        config, kalman, links = self._config, self.kalman, self._links
        if kalman.blocks_late and links.has_mean_errors and not config.csi_beta:
            return links.mean_errors(kalman.mean, kalman.variance)
        if not (kalman.blocks_late or config.csi_beta):
            return links.errors(links.combined(seen)[0])
        # What the receiver misses of H acts as more noise, and more so at a higher power level.
        modes, parts = links.actions.mode[links.actions.by_default], []
        streams = np.where(modes == BC, 1, config.users) * config.antennas
        for level, energy in enumerate(config.energies):
            noise = 1 + energy * config.energy_per_antenna * streams * kalman.variance
            quieter = layout.per_entry(config, noise**-0.5)
            mean = kalman.mean * quieter
            _, *pair = links.combined(seen, mean, mean if kalman.blocks_late else seen * quieter)
            parts.append(links.errors(pair[0], pair[1], level))
        return np.asarray(np.sum(parts, axis=0))


@BriefKernel
def _strengths(_start: int, _stop: int, errors: FloatArray, out: FloatArray) -> None:
    """√(−ln error)."""
    for at in range(0, out.size, simd.LANES):
        error = simd.maximum(simd.load_first(errors, at, out.size - at), 1e-30)
        simd.store_first(out, at, simd.sqrt(simd.absolute(log(error))), out.size - at)


class Forecast:
    """`update` it in each slot. `ages` are those of overheard estimates, [row, link]."""

    def __init__(
        self, config: CoreConfig, links: Links, buffers: Buffers, predictor: RewardPredictor
    ) -> None:
        if reason := why_no_forecast(config):
            raise ValueError(f"expected_reward and link_success have no forecast: {reason}")
        self._config, self._links, self._buffers, self._predictor = (
            config,
            links,
            buffers,
            predictor,
        )
        self._strength, self._launch = Strength(config, links), Launcher(len(buffers.level))
        self.kalman = self._strength.kalman
        self._curves: dict[str, Curves] | None = None

    def update(self, clock: int, seen: FloatArray) -> None:
        if self._strength.filters:
            self.kalman.update(clock, seen)

    def __call__(self, seen: FloatArray, ages: FloatArray | None, keys: Any) -> dict[str, Any]:
        """`keys`, of "expected_reward" and "link_success", as [row, sending action]."""
        config, predictor, curves = self._config, self._predictor, self._calibrated()
        if not curves:
            return {"expected_reward": predictor.net(-self._strength.errors(seen))}
        strength, found = self._strength(seen), {}
        if ages is None:
            ages = np.full((len(seen), config.all_links), self.kalman.blocks_late, np.float32)
        for key in ("link_success",) if predictor.is_linear else keys:
            found[key] = np.empty(strength.shape, np.float32)
            self._launch.calls[look_up](curves[key], strength, ages, found[key])
        if predictor.is_linear and "expected_reward" in keys:  # it is linear in the success
            sure = _Unharmed(config, self._links, self._buffers, seen)
            found["expected_reward"] = (
                predictor.reward.preview(sure, strength) * found["link_success"]
            )
        if "expected_reward" in found:
            found["expected_reward"] = predictor.net(found["expected_reward"])
        return found

    @property
    def is_exact(self) -> bool:
        return not self._calibrated()

    def _calibrated(self) -> dict[str, Curves]:
        """Nothing, if the closed form holds."""
        if self._curves is None:
            config = self._config
            calibrate = partial(_calibrate, config, self._links, self._predictor)
            found = cached("forecast", config, calibrate, "links")
            if found.get("thin"):
                warnings.warn(
                    "at this snr_db what the best links earn rests on rare fades, so "
                    "expected_reward ranks them but may understate their errors",
                    stacklevel=2,
                )
            kinds, ends = kinds_of_links(config), np.array(found.get("ends", ()), np.float32)
            means = found.get("means", {}).items()
            self._curves = {
                k: Curves(kinds, self._links.actions.link, ends, np.array(m, np.float32))
                for k, m in means
            }
        return self._curves


class _Unharmed(LinkMetrics):
    def packet_chances(self) -> FloatArray:
        return self.links.certain.copy()


def _has_closed_form(config: CoreConfig, links: Links, predictor: RewardPredictor) -> bool:
    white = MODULATIONS[config.modulation].depth == 1 and config.fading != "jakes"
    return bool(
        config.has_white_fading
        and config.users_alike
        and predictor.reward.is_link_error
        and not (config.declared.hears_pilots or config.declared.has_feedback)
        and not predictor.judges
        and links.has_mean_errors
        and (not config.csi_beta or (white and not config.feedback_delay and not config.reciprocal))
    )


def _record(config: CoreConfig, predictor: RewardPredictor, slots: int, count: int) -> Any:
    """Strengths, link terms, successes and blocks late: [episode and slot, row, ...]."""
    rows = max(min(_LINKS_AT_ONCE // config.links, 512), 2)
    launch = Launcher(rows)
    samples: list[list[Any]] = []
    channels, links = Channels(config, launch), Links(config, launch)
    strength, hooks = Strength(config, links), None
    if config.declared.has_feedback:  # it is asked with empty queues
        relays = allocate(rows, config.buffers, config.depth, 0)
        size = config.declared.source_queue_size
        users = allocate(rows, config.clusters if size else 0, size or 1)
        hooks = Hooks(config, relays, users, channels, None)
    for number in range(max(count // (rows * slots * config.all_links), 1)):
        channels.reset(episode := Episode(replica_keys(3, rows), Domain.CALIBRATION, number, slots))
        if hooks:
            hooks.reset(episode)
        samples.append([])
        while len(samples[-1]) < slots:
            seen = channels.seen
            if hooks:
                hooks.turn.slot = len(samples[-1])
                seen = hooks.feedback(seen)
            strength.kalman.update(channels.clock, seen)
            _, true, estimate = links.combined(seen, channels.true, channels.estimate)
            truth = LinkMetrics(config, links, None, true, estimate=estimate)
            success, own = predictor.success(truth), strength(seen)
            terms = (
                success if predictor.is_linear else predictor.terms(truth, links.distances(true))
            )
            samples[-1].append((own, terms, success, 0 * own + strength.kalman.blocks_late))
            if not channels.slots_left:
                break
            channels.advance()
    return (
        np.array(samples, np.float32)
        .transpose(2, 1, 0, 3, 4)
        .reshape(4, len(samples[0]), -1, own.shape[1])
    )


def _calibrate(config: CoreConfig, links: Links, predictor: RewardPredictor) -> dict[str, Any]:
    if _has_closed_form(config, links, predictor):
        strengths = _record(config, predictor, min(2 * config.coherence_slots, 64), 0)[0]
        table = links.actions
        kinds = np.unique([table.level, table.mode], axis=1, return_inverse=True)[1].ravel()
        tops = (strengths[..., kinds == kind].max(axis=2) for kind in range(kinds.max() + 1))
        if max(np.exp(-(each**2)).mean() for each in tops) < _CAP_MATTERS:
            return {}
    heavy = config.antennas * config.symbol_bits > 2 or config.channel_model != "gaussian"
    count, overheard = _SAMPLES // (8 if heavy else 1), config.declared.hears_pilots
    oldest = min(math.ceil(3 / max(config.doppler or 0, 1e-9)) + config.coherence_slots, _OLDEST)
    slots = 2 * oldest if overheard else min(max(32, 2 * config.coherence_slots), 512)
    strength, terms, success, late = _record(config, predictor, slots, count)
    slots, rows, width = strength.shape
    bins, means = Bins(strength.reshape(-1, width), kinds_of_links(config)), {}
    for key, earned in (("expected_reward", terms), ("link_success", success)):
        if overheard:
            lags = range(min(oldest, slots // 2) + 1)
            index = np.arange(slots * rows).reshape(slots, rows)
            curves = [bins.means(index[: slots - lag : 3], earned[lag::3]) for lag in lags]
            curves.append(bins.means(index, np.roll(earned, rows // 2, axis=1)))
        else:
            ages, flat = late[..., 0].ravel(), earned.reshape(-1, width)
            met = {age: bins.means(ages == age, flat[ages == age]) for age in np.unique(ages)}
            curves = [met.get(age, met[ages.max()]) for age in range(int(ages.max()) + 1)]
        means[key] = np.array(curves, np.float32).tolist()
    best = np.take_along_axis(terms, strength.argmax(axis=2)[..., None], 2).astype(float)
    thin = not predictor.is_linear and best.sum() ** 2 < _ENOUGH * (best**2).sum()
    return {"ends": bins.ends, "means": means, "thin": bool(thin)}
