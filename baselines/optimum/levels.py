"""The buffer levels as a Markov chain, for channels that are independent from slot to slot.

An *option* is (mode, buffer), numbered mode·buffers + buffer. It stands for its best link
and power level.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, why_unsupported
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel, Kernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, stack
from relay_env.sampling.channel_samples import why_channels_have_memory
from relay_env.support.arrays import Array, FloatArray, IntArray

MAX_TRANSITIONS = 150_000  # states × options
_BLOCK = 256
_LAUNCH = Launcher(1)


class TooManyStatesError(ValueError):
    pass


def why_not_markov(config: CoreConfig) -> str | None:
    """Why the levels alone are not the network's state, if they are not."""
    return why_channels_have_memory(config) or why_unsupported(config, [Assumption.LEVELS])


def can_stay(config: CoreConfig) -> bool:
    """Whether a slot may move no group."""
    return config.offers_idle or config.declared.hops_can_fail


def kinds_of(config: CoreConfig) -> IntArray:
    """[buffer]: the same number for buffers whose links are alike."""
    gains = config.user_gains_db.reshape(-1, config.buffers, config.links // config.buffers).round(
        9
    )
    links = [tuple(sorted(zip(*gains[:, b], strict=True))) for b in range(config.buffers)]
    return np.array([links.index(own) for own in links])


class Choices(NamedTuple):
    """How often each state takes each option, and what that brings."""

    chances: FloatArray  # [state, option]
    earned: FloatArray  # [state]: the mean value of the option taken
    weighted_best: FloatArray  # [sample]: Σ over states of weight × the best score


class States:
    """A finite chain that options move."""

    following: IntArray  # [state, option]: the next state
    valid: Array  # [state, option]
    levels: IntArray  # [state, buffer]
    stored: IntArray  # [state]: groups held

    def allow_outages(self, staying: IntArray) -> None:
        """Give each option a twin, after all of them, whose slot fails and leads to `staying`."""
        self.following = np.hstack(
            [self.following, staying[:, None].repeat(self.valid.shape[1], 1)]
        )
        self.valid = np.hstack([self.valid, self.valid])

    def choices(
        self,
        scores: FloatArray,
        bonus: FloatArray,
        values: FloatArray | None = None,
        weights: FloatArray | None = None,
    ) -> Choices:
        """Let each state take the valid option with the highest score + bonus, in every sample.

        `scores` and `values` (by default the scores) are [option, sample], `bonus` [state, option].
        """
        states = len(self.valid)
        result = Choices(np.zeros(self.valid.shape), np.zeros(states), np.zeros(scores.shape[1]))
        inputs = (
            scores,
            scores if values is None else values,
            np.where(self.valid, bonus, -np.inf),
            np.zeros(states) if weights is None else weights,
        )
        _choose(*(np.ascontiguousarray(array, np.float64) for array in inputs), *result)
        return result

    def transitions(self, chances: FloatArray) -> "scipy.sparse.csr_array":
        """[state, next state]."""
        states = len(self.valid)
        places = np.arange(states).repeat(chances.shape[1]), self.following.ravel()
        return scipy.sparse.csr_array((chances.ravel(), places), shape=(states, states))

    def shares(self, chances: FloatArray) -> FloatArray:
        """`stationary` by iteration, for a chain too large to solve."""
        back, shares = self.transitions(chances).T, np.full(len(chances), 1 / len(chances))
        for _ in range(1000):
            shares = (shares + back @ shares) / 2
        return shares

    def stationary(self, chances: FloatArray) -> FloatArray:
        """The long-run share of each state. A faint chance of restarting makes it unique."""
        states, restart = len(self.valid), 1e-11
        system = scipy.sparse.eye_array(states) - (1 - restart) * self.transitions(chances).T
        shares = scipy.sparse.linalg.spsolve(
            scipy.sparse.csc_array(system), np.full(states, restart / states)
        )
        return np.asarray(shares / shares.sum(), np.float64)


class LevelStates(States):
    """All combinations of levels, up to exchanging buffers of one kind: by default, those alike."""

    def __init__(self, config: CoreConfig, kind: IntArray | None = None) -> None:
        kind = kinds_of(config) if kind is None else kind
        sizes = np.unique(kind, return_counts=True)[1].tolist()
        count = math.prod(math.comb(size + config.depth, size) for size in sizes)
        if count * 2 * config.buffers > MAX_TRANSITIONS:
            raise TooManyStatesError(
                f"the buffer levels have about 10^{math.log10(count):.1f} states of "
                f"{2 * config.buffers} options; the limit on their product is {MAX_TRANSITIONS:,}"
            )
        ladders = (
            itertools.combinations_with_replacement(range(config.depth + 1), n) for n in sizes
        )
        levels = np.empty((count, config.buffers), np.int64)
        levels[:, np.argsort(kind, kind="stable")] = [
            sum(c, ()) for c in itertools.product(*ladders)
        ]

        # A state's key is a sum of one random number per (kind, level), so order doesn't matter.
        shape = config.buffers, config.depth + 1
        self._codes = np.random.default_rng(0).integers(2**63, size=shape, dtype=np.uint64)[kind]
        self._buffers = np.arange(config.buffers)
        keys = self._codes[self._buffers, levels].sum(axis=1)
        self._keys, self.levels = np.sort(keys), levels[keys.argsort()]
        self.following = self.after(self.levels)
        self.valid = np.concatenate([self.levels < config.depth, self.levels > 0], axis=1)
        self.stored = self.levels.sum(axis=1)
        if can_stay(config):
            self.allow_outages(np.arange(count))

    def index(self, levels: IntArray) -> IntArray:
        """[row]: the state of these levels."""
        return np.asarray(self._keys.searchsorted(self._codes[self._buffers, levels].sum(axis=1)))

    def after(self, levels: IntArray) -> IntArray:
        """[row, option]: the state that each option leads to. An invalid one leads nowhere new."""
        out = np.empty((len(levels), 2 * len(self._buffers)), np.int64)
        _LAUNCH(_after, self._codes, self._keys, np.ascontiguousarray(levels, np.int64), out)
        return out


@BriefKernel
def _after(
    _start: int, _stop: int, codes: IntArray, keys: IntArray, levels: IntArray, out: IntArray
) -> None:
    buffers, top = len(codes), codes.shape[1] - 1
    for row in range(len(levels)):
        own = np.uint64(0)
        for b in range(buffers):
            own += codes[b, min(max(levels[row, b], 0), top)]
        for mode in range(2):
            for b in range(buffers):
                level = min(max(levels[row, b], 0), top)
                key = own - codes[b, level] + codes[b, min(max(level + 1 - 2 * mode, 0), top)]
                low, size = 0, len(keys)
                while size > 1:
                    low += size // 2 * (simd.item(keys, low + size // 2) <= key)
                    size -= size // 2
                out[row, mode * buffers + b] = low


@Kernel
def _choose(
    scores: FloatArray,
    values: FloatArray,
    bonus: FloatArray,
    weights: FloatArray,
    chances: FloatArray,
    earned: FloatArray,
    weighted_best: FloatArray,
) -> None:
    best, taken = stack(np.float64, 1, _BLOCK)[0], stack(np.int64, 1, _BLOCK)[0]
    samples = scores.shape[1]
    share = 1 / samples
    for first in range(0, samples, _BLOCK):
        count = min(_BLOCK, samples - first)
        for state in range(len(bonus)):
            for sample in range(count):
                best[sample], taken[sample] = -np.inf, 0
            for option in range(len(scores)):
                extra = bonus[state, option]
                for sample in range(count):
                    score = item(scores, option * samples + first + sample) + extra
                    taken[sample] = option if score > best[sample] else taken[sample]
                    best[sample] = max(score, best[sample])
            total = 0.0
            for sample in range(count):
                chances[state, np.uintp(taken[sample])] += share
                total += item(values, taken[sample] * samples + first + sample)
                weighted_best[np.uintp(first + sample)] += weights[state] * best[sample]
            earned[state] += total * share
