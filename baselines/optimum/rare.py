"""The optimum where the reward rests on fades too rare to sample.

Options are independent, so the chance that each is the best follows from their distribution
functions. Nothing here subtracts nearly equal chances, so 1e-60 keeps its digits.
"""

from typing import Any

import numpy as np

from baselines.optimum.levels import LevelStates
from baselines.optimum.values import NoOptimumError
from relay_env.core_config import CoreConfig
from relay_env.measure.intervals import Jackknife
from relay_env.measure.rare.tails import Tails, option_tails, why_no_tails
from relay_env.sampling.warmup import mixing_slots
from relay_env.support.arrays import FloatArray

_POOLS, _MOST_SWEEPS, _STATES_AT_ONCE = 8, 200, 256


def _choices(states: LevelStates, tails: Tails, bonus: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each state's chances [state, option] and mean link term."""
    options, bins = tails.terms.shape
    leads_to = np.arange(options)[:, None] + options * tails.stuck
    chances, earned = np.zeros(states.valid.shape), np.zeros(len(bonus))
    below = tails.chances.cumsum(axis=1).clip(1e-300)
    steps = np.diff(np.log(below), prepend=np.log(1e-300)).ravel()
    hazard = (tails.chances / below).ravel()
    bonus = bonus - np.where(states.valid, bonus, -np.inf).max(axis=1, keepdims=True)
    for first in range(0, len(bonus), _STATES_AT_ONCE):
        part = slice(first, first + _STATES_AT_ONCE)
        valid = states.valid[part, :options].repeat(bins, axis=1)
        # Bins that cannot happen share their neighbour's place, so each option stays in order.
        scores = np.maximum.accumulate(tails.terms + bonus[part][:, leads_to], axis=2)
        order = np.argsort(-scores.reshape(len(valid), -1)[:, ::-1], axis=1, kind="stable")
        order = options * bins - 1 - order  # from the best score down
        valid = np.take_along_axis(valid, order, 1)
        falls = steps[order] * valid
        best = np.exp(falls - falls.cumsum(axis=1)) * hazard[order] * valid
        earned[part] = (best * tails.terms.ravel()[order]).sum(axis=1)
        np.add.at(chances[part], (np.arange(len(best))[:, None], leads_to.ravel()[order]), best)
    return chances / chances.sum(axis=1, keepdims=True), earned


def solve(config: CoreConfig, states: LevelStates) -> dict[str, Any]:
    """As `Optimal` stores it. The interval comes from solving with independent pools."""
    try:
        if reason := why_no_tails(config):
            raise ValueError(f"they are not drawn under {reason}")
        pools = [option_tails(config, pool) for pool in range(_POOLS)]
    except ValueError as error:
        raise NoOptimumError(
            f"at this snr_db the reward rests on events too rare to sample: {error}"
        ) from None
    holding = config.delay_weight * states.stored
    value: FloatArray = np.zeros(len(holding))
    values, gains = [], []
    for tails in pools:
        gain, value = _iterate(config, states, tails, holding, value)
        values.append(value)
        gains.append(gain)
    totals = {"gain": np.array(gains), "pools": np.ones(_POOLS)}
    reward = Jackknife.of(lambda t: t["gain"] / t["pools"], totals).symmetric(most=0)
    return {"worth": (np.mean(values, axis=0) - holding).tolist(), "reward": list(reward)}


def _iterate(
    config: CoreConfig, states: LevelStates, tails: Tails, holding: FloatArray, value: FloatArray
) -> tuple[float, FloatArray]:
    last = np.inf
    for _ in range(_MOST_SWEEPS):
        chances, earned = _choices(states, tails, (value - holding)[states.following])
        reward = earned - (chances * holding[states.following]).sum(axis=1)
        transitions, shares = states.transitions(chances), states.shares(chances)
        gain = float(shares @ reward)
        if abs(gain - last) <= 1e-4 * abs(gain):
            return gain, value
        last, anchor = gain, shares.argmax()
        for _ in range(8 * mixing_slots(config)):
            value = (value + reward + transitions @ value) / 2
            value -= value[anchor]  # the usual states differ the least, and need the most digits
    raise NoOptimumError("value iteration did not converge")
