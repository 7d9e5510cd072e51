"""One link's channel as a function of its *depth*: −ln of the chance that a link is weaker.

Depths are Exp(1), so any bias toward weak links has an exact likelihood ratio. The function is
estimated from a pool: plain draws down to a depth of about 4, and below that draws that are shrunk
along one difference of symbol vectors, with their weights.
"""

import itertools
import math

import numpy as np

from relay_env.channels import layout
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.config_cache import own_code
from relay_env.core_config import CoreConfig
from relay_env.kernels.launcher import Launcher
from relay_env.link.modulation import MODULATIONS
from relay_env.link.receivers import exhaustive
from relay_env.network.links import Links
from relay_env.support.arrays import ComplexArray, FloatArray, IntArray

CELLS, DEEPEST = 8192, 46.0
MOST_LINKS = 2000  # of a mode: the chance that all are weak needs a pool in proportion
_BEND = 0.3  # cells are equally wide above this depth, and widen in proportion below
_STEP = math.log1p(DEEPEST / _BEND) / CELLS
EDGES = _BEND * np.expm1(_STEP * np.arange(CELLS + 1))
_DRAWS_PER_LINK, _LEAST_DRAWS, _SHRUNK_DRAWS, _ROW = 2048, 2**16, 2**14, 256
_SPLICE = 1 / 64  # the share of links that come from the shrunk draws
_SHRINKS = np.arange(0, DEEPEST + 3, 1.5)  # in depth
_MOST_KEPT_BYTES = 2**27
_kept: dict[object, FloatArray] = {}  # the least recently used first


def cell_of(depths: FloatArray) -> IntArray:
    return np.asarray(np.minimum(np.log1p(depths / _BEND) / _STEP, CELLS - 1), np.intp)


class DeepFadeSampler:
    """Pools of links with unit gain. `by` says what weak means: "distance", "error" or "rate"."""

    def __init__(self, config: CoreConfig, by: str) -> None:
        self._config, self._by = config, by
        kept = {"antennas", "modulation", "receiver", "exchange"}
        snr = config.snr_db + config.gains_db.mean() + config.power_db[config.nominal_level]
        fields = config.model_dump(include=kept) | {"snr_db": float(np.clip(snr, -50, 80))}
        self._plain = Config(clusters=1, relays=_ROW).replace(**fields)
        self._shapes = [shape[2:] for shape in layout.channel_shapes(config)]
        self._draws = -(-max(_DRAWS_PER_LINK * config.links, _LEAST_DRAWS) // _ROW) * _ROW
        self._directions = [self._differences(shape[-1]) for shape in self._shapes]

    def reach(self, mode: int) -> float:
        """The depth down to which the pool still has a hundred draws."""
        return DEEPEST if self._directions[mode] is not None else math.log(self._draws / 100)

    def cells(self, mode: int, episode: Episode, pool: int) -> FloatArray:
        """[cell, entry]: one link from each cell of depth. Other pools are independent.

        The latest are kept, since paired policies and the points of a sweep ask for the same ones.
        """
        seed = *episode.keys[0].tolist(), int(episode.domain), mode, pool
        plain = self._plain.replace(snr_db=0) if self._by == "distance" else self._plain
        if own_code(plain):  # a user's receiver may be redefined
            return self._drawn_cells(mode, np.random.default_rng(seed))
        key = plain, self._by, self._draws, seed
        if (cells := _kept.pop(key, None)) is None:
            cells = self._drawn_cells(mode, np.random.default_rng(seed))
            cells.setflags(write=False)
        _kept[key] = cells
        while sum(each.nbytes for each in [*_kept.values()]) > _MOST_KEPT_BYTES:
            _kept.pop(next(iter(_kept)), None)
        return cells

    def _drawn_cells(self, mode: int, rng: np.random.Generator) -> FloatArray:
        draws = _normal(rng, (self._draws, *self._shapes[mode]))
        weakness, weights = self._weakness(mode, draws), np.full(self._draws, 1 / self._draws)
        if self._directions[mode] is not None:
            border = np.quantile(weakness, 1 - _SPLICE)
            shrunk, ratios = self._shrunk(mode, rng)
            deep = self._weakness(mode, shrunk)
            kept, added = weakness <= border, deep > border
            share = weights[~kept].sum() / (1 / ratios[added]).sum()
            draws, weakness = (
                np.concatenate([draws[kept], shrunk[added]]),
                np.r_[weakness[kept], deep[added]],
            )
            weights = np.r_[weights[kept], share / ratios[added]]
        order = np.argsort(-weakness)
        low, high = np.exp(-EDGES[1:]), np.exp(-EDGES[:-1])
        places = np.searchsorted(weights[order].cumsum(), rng.uniform(low, high))
        return (
            np.asarray(draws[order.take(places, mode="clip")]).view(np.float32).reshape(CELLS, -1)
        )

    def _weakness(self, mode: int, draws: ComplexArray) -> FloatArray:
        config, rows = self._plain, len(draws) // _ROW
        links, channels = (
            Links(config, Launcher(rows)),
            layout.allocate(config, rows),
        )
        entries = draws.view(np.float32).reshape(rows, _ROW, -1).transpose(0, 2, 1)
        layout.views(config, channels)[mode][...] = entries.reshape(
            layout.views(config, channels)[mode].shape
        )

        def of(figures: FloatArray) -> FloatArray:
            return links.actions.split(figures)[:, 0, mode].ravel().astype(float)

        if self._by == "rate":
            return -of(links.rates(channels, weakest=True))
        distance = of(links.distances(channels))
        if self._by == "distance":
            return -distance
        error = of(links.errors(channels))  # where it underflows or is capped, the distance decides
        return np.where(error > 1e-25, np.log(error + 1e-99) - 1e-3 * distance, -99 - distance)

    def _differences(self, streams: int) -> ComplexArray | None:
        """[difference, stream], if a weak link is one with a short image of one of them."""
        scheme = MODULATIONS[self._config.modulation]
        lattice = self._by == "distance" or (self._by == "error" and self._config.receiver == "ml")
        if streams == 1:
            return np.ones((1, 1), np.complex64)
        if not lattice or streams * scheme.bits > exhaustive.MAX_BITS:
            return None
        top = 2**scheme.depth - 1
        steps = np.array([*itertools.product(range(-top, top + 1), repeat=streams * scheme.parts)])
        symbols = steps.reshape(-1, streams, scheme.parts) @ np.array([1, 1j])[: scheme.parts]
        first = symbols[np.arange(len(symbols)), (symbols != 0).argmax(axis=1)]
        return np.asarray(symbols[(first.real > 0) & (first.imag >= 0)], np.complex64)

    def _shrunk(self, mode: int, rng: np.random.Generator) -> tuple[ComplexArray, FloatArray]:
        """Draws with one user's H·d shrunk, and their density over Rayleigh's, over all choices."""
        directions, antennas = np.asarray(self._directions[mode]), self._shapes[mode][-1]
        lengths = np.linalg.norm(directions, axis=1)
        chances = lengths.astype(float) ** (-2 * antennas)
        units, chances = directions / lengths[:, None], chances / chances.sum()
        draws = _normal(rng, (_SHRUNK_DRAWS, *self._shapes[mode]))
        each = draws.reshape(_SHRUNK_DRAWS, -1, antennas, antennas)
        taken = np.arange(_SHRUNK_DRAWS), rng.integers(each.shape[1], size=_SHRUNK_DRAWS)
        unit = units[rng.choice(len(units), _SHRUNK_DRAWS, p=chances)][..., None]
        kept = np.exp(-np.resize(_SHRINKS, _SHRUNK_DRAWS) / (2 * antennas))[:, None, None]
        images = each[taken].astype(complex) @ unit
        each[taken] = each[taken] - (1 - kept) * images * unit.conj().mT

        grid = np.linspace(-DEEPEST / antennas - 12, 6, 8192)  # of ln ‖H·d‖²
        table = np.exp(_SHRINKS - np.exp(grid)[:, None] * np.expm1(_SHRINKS / antennas)).mean(
            axis=1
        )
        ratios = np.zeros(_SHRUNK_DRAWS)
        for part in np.array_split(np.arange(len(units)), -(-len(units) // 64)):
            images = (each.reshape(-1, antennas) @ units[part].T).reshape(*each.shape[:3], -1)
            at = (np.log((images.real**2 + images.imag**2).sum(axis=2) + 1e-37) - grid[0]) / (
                grid[1] - grid[0]
            )
            ratios += (
                table.take(np.rint(at).astype(np.intp), mode="clip").mean(axis=1) @ chances[part]
            )
        return draws, ratios


def _normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(math.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
