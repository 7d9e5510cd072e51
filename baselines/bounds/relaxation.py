"""Information relaxation (Brown, Smith and Sun, 2010): the best schedule that knows the future.

Knowing it may be charged for. A charge of (a function of the levels) × (a surprise in the next
slot's channels) costs a real scheduler nothing on average, so any such charge leaves a bound. The
one that lowers it most is the surprise in the value function, and is fitted here.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from relay_env import Config
from relay_env.kernels import simd
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.simd import LANES, item
from relay_env.network.actions import actions_of
from relay_env.sampling.channel_samples import ChannelSamples
from relay_env.support.arrays import FloatArray, IntArray

_SUCCESSORS = 12
MOST_VALUES = 2**22  # slots × states, for sixteen rows at once


class Moves(NamedTuple):
    following: IntArray  # [state, option]
    sure: FloatArray  # [state, option]: what it earns besides its link term; −∞ if it is masked
    levels: IntArray  # [state, buffer]


def _figures(config: Config, errors: FloatArray, typical: float) -> FloatArray:
    """[row, buffer, figure]: what the worth of a buffer's level is taken to be linear in."""
    links = actions_of(config).by_buffer(errors) + np.float32(1e-30)
    own = np.log(links.min(axis=3) / np.float32(typical))  # [row, mode, buffer], like all below
    several = np.log((np.float32(typical) / links).sum(axis=3))
    lead = np.exp(own.min(axis=2, keepdims=True) - own)
    chance = lead / lead.sum(axis=2, keepdims=True)  # of being the mode's choice
    overall = (own * chance).sum(axis=2, keepdims=True)
    round_trip = np.logaddexp(own[:, :1], own[:, 1:])
    busy = np.exp(1.5 * (round_trip.min(axis=2, keepdims=True) - round_trip))
    busy /= busy.sum(axis=2, keepdims=True)  # the share of the traffic that the buffer may get
    usual = (round_trip * busy).sum(axis=2, keepdims=True)
    other = own[:, ::-1]
    figures = (
        *(own, several, several**2, chance, lead**0.5, overall, busy, usual),
        *(own * partner for partner in (own, other, chance, overall, busy, usual)),
        *(chance * chance[:, ::-1], chance * other, np.tanh(own - usual)),
        *(np.exp(x.clip(max=2)) for x in (own, own / 2, overall)),
    )
    return np.concatenate(np.broadcast_arrays(*figures), axis=1).transpose(0, 2, 1)


class MartingalePenalty:
    """Call once in each slot. Gives how its figures differ from the last slot's forecast."""

    def __init__(self, config: Config, samples: ChannelSamples) -> None:
        self._config, self._samples = config, samples
        self._forecast: FloatArray | None = None
        self._typical = 0.0

    def __call__(self) -> FloatArray:
        config, samples = self._config, self._samples
        errors = samples.link_errors()
        self._typical = (
            self._typical
            or float(np.median(actions_of(config).by_buffer(errors).min(axis=(2, 3)))) + 1e-20
        )
        now, before = _figures(config, errors, self._typical), self._forecast
        drawn = np.concatenate(list(samples.successors(_SUCCESSORS)))
        self._forecast = (
            _figures(config, drawn, self._typical).reshape(_SUCCESSORS, *now.shape).mean(axis=0)
        )
        return now - (now if before is None else before)


def best_schedules(
    moves: Moves, terms: FloatArray, charges: FloatArray
) -> tuple[FloatArray, IntArray]:
    """The rewards less charges, and the states, each [row, slot]. Any state may start or end.

    `terms` is [row, slot, option] and `charges` [row, slot, buffer, level]. Rows come in 16s.
    """
    rows, slots, _ = terms.shape
    earned, paths = np.zeros((rows, slots)), np.zeros((rows, slots), np.int64)
    values = np.zeros((slots + 1, len(moves.sure), LANES), np.float32)
    tables = (
        np.ascontiguousarray(t, kind) for t, kind in zip(moves, ("i8", "f4", "i8"), strict=True)
    )
    moves = Moves(*tables)
    for first in range(0, rows, LANES):
        part = slice(first, first + LANES)
        lanes = (np.ascontiguousarray(np.moveaxis(x[part], 0, -1), "f4") for x in (terms, charges))
        _solve(moves, *lanes, values, earned[part], paths[part])
    return earned, paths


def fitted_charges(
    moves: Moves, terms: FloatArray, surprises: FloatArray, depth: int
) -> FloatArray:
    """The weights [figure, level] that give the least bound on these rows. The bound is convex."""
    unit, shape = float(terms.max(axis=2).std()) or 1.0, (surprises.shape[3], depth + 1)
    # Whitened figures, and weights that sum to 0 over the levels, make the search well scaled.
    flat = surprises.reshape(-1, shape[0]).astype(float)
    spreads = flat.std(axis=0)
    spreads[spreads < 1e-20] = np.inf  # a figure that never varies gets no weight
    sizes, axes = np.linalg.eigh(flat.T @ flat / len(flat) / np.outer(spreads, spreads))
    axes /= spreads[:, None]
    whiten, centre = (
        axes / np.sqrt(sizes + 1e-4 * sizes.max() + 1e-30),
        np.eye(depth + 1) - 1 / (depth + 1),
    )

    def weights(x: FloatArray) -> FloatArray:
        return np.asarray(unit * whiten @ x.reshape(shape) @ centre, np.float32)

    def bound(x: FloatArray) -> tuple[float, FloatArray]:
        rewards, paths = best_schedules(moves, terms, surprises @ weights(x))
        slope = -flat.T @ np.eye(depth + 1)[moves.levels[paths].ravel()] / paths.size
        return rewards.mean() / unit, (whiten.T @ slope @ centre).ravel()

    start = np.zeros(shape[0] * shape[1])
    return weights(
        scipy.optimize.minimize(bound, start, jac=True, method="L-BFGS-B", options={"maxfun": 80}).x
    )


@Kernel
def _solve(
    moves: Moves,
    terms: FloatArray,
    charges: FloatArray,
    values: FloatArray,
    earned: FloatArray,
    paths: IntArray,
) -> None:
    """Rows run along the lanes. Values are kept relative to state 0's, for precision."""
    slots, (states, options) = len(terms), moves.sure.shape
    buffers, levels = charges.shape[1:3]
    for slot in range(slots - 1, -1, -1):
        later, now, term, charge = values[slot + 1], values[slot], terms[slot], charges[slot]
        for state in range(states):
            best = simd.floats(-np.inf)
            for option in range(options):
                at = state * options + option
                after = simd.load(later, item(moves.following, at) * LANES) + item(moves.sure, at)
                best = simd.maximum(best, after + simd.load(term, option * LANES))
            for b in range(buffers):
                best -= simd.load(
                    charge, (b * levels + item(moves.levels, state * buffers + b)) * LANES
                )
            simd.store(now, state * LANES, best - simd.load(later, 0))
    for lane in range(LANES):
        state = 0
        for other in range(states):
            state = other if values[0, other, lane] > values[0, state, lane] else state
        for slot in range(slots):
            paths[lane, slot], most, chosen = state, -np.inf, 0
            for option in range(options):
                worth = values[slot + 1, moves.following[state, option], lane]
                worth += moves.sure[state, option] + terms[slot, option, lane]
                if worth > most:
                    most, chosen = worth, option
            earned[lane, slot] = moves.sure[state, chosen] + terms[slot, chosen, lane]
            for b in range(buffers):
                earned[lane, slot] -= charges[slot, b, moves.levels[state, b], lane]
            state = moves.following[state, chosen]
