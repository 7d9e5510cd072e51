"""The biased draws of `rare_events=True`: which links are made weak, how weak, and the weight.

Take a set of links with depths e ~ Exp(1) and paces a that sum to 1. Then x = min(e/a) is Exp(1).
Adding a·δ to each depth, with δ from a density π, multiplies the density by ∫ π(δ)·e^δ over δ ≤ x.
Errors come when all the links that a policy would accept are weak. We cannot know that set, so a
draw picks one of several, and its weight is that of the whole mixture, plain draws included.
"""

import numpy as np

from relay_env.channels import layout
from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.kernels.launcher import Launcher
from relay_env.measure.rare.deep_fades import CELLS, EDGES, DeepFadeSampler, cell_of
from relay_env.network.links import Links
from relay_env.support.arrays import Array, FloatArray, IntArray

# The sets: all valid links; the buffers that are as fit for the mode chosen as the one chosen; its
# cluster; its link.
_CHANCES = np.array([0.5, 0.15, 0.15, 0.07])
_ANY_LINK, _PLAIN = 0.08, 0.05  # one valid link, for a policy that picks at random; no bias
_PLAIN_MODE = 0.25  # the chance that a mode's links are left as they are
_PROBED_CELLS = np.arange(0, CELLS, 16)


class Proposal:
    def __init__(self, config: CoreConfig, episode: Episode, pools: int, by: str) -> None:
        self._config, links = config, DeepFadeSampler(config, by)
        self._cells = [
            np.stack([links.cells(mode, episode, p) for p in range(pools)]) for mode in (0, 1)
        ]
        power = 10 ** (config.gains_db / 10)
        self._spread = layout.per_entry(config, np.sqrt(power + config.csi_error_variance))
        shrink = power / (power + config.csi_error_variance)
        self._shrink = layout.per_entry(config, shrink)
        self._blur = layout.per_entry(config, np.sqrt(shrink * config.csi_error_variance / 2))
        whole, cluster, link = (
            self._critical_depths(n) for n in (1, config.clusters, config.links)
        )
        self._critical = np.stack([whole, cluster, cluster, link])  # [set, mode, link]
        for mode in (0, 1):
            if whole[mode].max() > links.reach(mode) - 1:
                raise ValueError(
                    "rare_events: at this snr_db the errors come from fades deeper than can be "
                    f"drawn for modulation={config.modulation!r} with receiver={config.receiver!r}"
                )

    def _critical_depths(self, sets: int) -> FloatArray:
        """[mode, link]: where chance × error peaks, for the links in `sets` equal sets."""
        from scipy.special import log_ndtr  # slow to import

        config, count = self._config, len(_PROBED_CELLS)
        cells = np.broadcast_to(_PROBED_CELLS[:, None, None], (count, 2, config.links))
        links = Links(config, Launcher(count))
        (channels,) = links.combined(self.estimates(np.zeros(count, np.intp), cells))
        energy = config.energy_per_antenna * config.energies[config.nominal_level]
        errors = links.errors(channels).astype(float)
        costs = np.maximum(
            log_ndtr(-np.sqrt(links.distances(channels) * energy / 2.0)),
            np.log(np.where(errors > 1e-25, errors, 0) + 1e-300),
        )
        if least_rate := config.declared.least_rate:
            costs = np.where(links.rates(channels, True) < least_rate, 0, costs - 50)
        costs = np.sort(costs[:, links.actions.by_default], axis=0).T  # rising with the depth
        wanted = np.unique(np.quantile(costs, np.linspace(0, 1, 400), method="nearest"))
        depths = np.array(
            [EDGES[_PROBED_CELLS].take(c.searchsorted(wanted), mode="clip") for c in costs]
        )
        depths = depths.reshape(2, sets, -1, len(wanted))
        peak = (wanted - depths.sum(axis=2)).argmax(axis=2)[..., None, None]
        return np.take_along_axis(depths, peak, 3).reshape(2, -1).clip(min=1e-3)

    def exposure(self, valid: Array) -> FloatArray:
        """[row]: the log of the chance that all of the `valid` [row, mode, link] are weak."""
        return np.asarray(-(valid * self._critical[0]).sum(axis=(1, 2)))

    def estimates(self, pools: IntArray, cells: IntArray) -> FloatArray:
        """Rows of Ĥ for cells [row, mode, link], each row from its own pool."""
        config = self._config
        out = layout.allocate(config, len(pools))
        ma, bc = parts = layout.views(config, out)
        for mode, part in enumerate(parts):
            every = self._cells[mode].reshape(-1, self._cells[mode].shape[2])
            drawn = every.take(pools[:, None] * CELLS + cells[:, mode], axis=0)
            part[...] = drawn.transpose(0, 2, 1).reshape(part.shape)
        for user in range(config.users * config.reciprocal):
            m = config.antennas
            ma[:, :m, user * m : (user + 1) * m] = bc[:, user].swapaxes(1, 2)
        out *= self._spread
        return out

    def true_channels(self, estimates: FloatArray, rng: np.random.Generator) -> FloatArray:
        """H, given Ĥ."""
        if not self._config.csi_beta:
            return estimates
        noise = rng.standard_normal(estimates.shape, np.float32)
        return np.asarray(self._shrink * estimates + self._blur * noise, np.float32)

    def draw(self, sets: Array, rng: np.random.Generator) -> tuple[IntArray, FloatArray]:
        """For `sets` [row, set, mode, link]: the cells [row, mode, link], and each row's weight."""
        rows = np.arange(len(sets))
        # NumPy is slow over short last axes, so these arrays lie with their rows innermost.
        paces = np.multiply(np.asfortranarray(sets), self._critical, order="F")
        peak = paces.sum(axis=3)
        paces /= np.maximum(peak, 1e-99)[..., None]
        # δ is uniform on one of two ranges: all that can matter, or around the expected peak.
        width = 2 + 2 * np.sqrt(peak)
        low = np.stack([0 * peak, np.maximum(peak - width, 0)])
        high = np.minimum(np.stack([1.5 * peak + 6, peak + width]), 600)
        low = np.minimum(low, high - 1)

        kind = np.searchsorted(np.r_[_CHANCES, _ANY_LINK].cumsum(), rng.random(len(rows)))
        plain, chosen = kind >= len(_CHANCES), kind % len(_CHANCES)
        narrow = rng.integers(2, size=(len(rows), 2))
        at = narrow, rows[:, None], chosen[:, None], np.arange(2)
        shift = (
            rng.uniform(low[at], high[at])
            * (rng.random(narrow.shape) > _PLAIN_MODE)
            * ~plain[:, None]
        )
        depths = rng.standard_exponential(sets[:, 0].shape) + paces[rows, chosen] * shift[..., None]
        any_link = self._weaken_one(depths, sets[:, 0], np.flatnonzero(kind == len(_CHANCES)), rng)

        with np.errstate(divide="ignore"):
            least = np.divide(np.asfortranarray(depths)[:, None], paces, order="F").min(axis=3)
        shifted = ((np.exp(least.clip(low, high)) - np.exp(low)) / (high - low)).mean(axis=0)
        ratios = np.where(peak > 0, _PLAIN_MODE + (1 - _PLAIN_MODE) * shifted, 1).prod(axis=2)
        return cell_of(depths), 1 / (_PLAIN + _ANY_LINK * any_link + ratios @ _CHANCES)

    def _weaken_one(
        self, depths: FloatArray, valid: Array, rows: IntArray, rng: np.random.Generator
    ) -> FloatArray:
        """Deepens one valid link in each of `rows`. Returns every row's density ratio for that."""
        depths, valid = depths.reshape(len(depths), -1), valid.reshape(len(valid), -1)
        high = np.minimum(1.5 * self._critical[-1].ravel() + 6, 600)
        link = (valid[rows] * (1 + rng.random((len(rows), len(high))))).argmax(axis=1)
        depths[rows, link] += rng.uniform(0, high[link])
        return np.asarray((np.expm1(np.minimum(depths, high)) * valid) @ (1 / high) / valid.sum(1))
