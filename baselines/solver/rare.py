"""The optimum where the reward rests on fades too rare to sample.

An *option* is a mode and a buffer. Options are independent, so the chance that each is the best
follows from their distribution functions. Nothing here subtracts nearly equal chances, so 1e-60
keeps its digits.
"""

import numpy as np

from baselines.solver.iteration import Model, Policy, iterate, stationary
from baselines.solver.states import NoOptimumError
from relay_env import Estimate
from relay_env.core_config import CoreConfig
from relay_env.measure.intervals import Jackknife
from relay_env.measure.rare.tails import Tails, option_tails
from relay_env.sampling.warmup import mixing_slots
from relay_env.support.arrays import FloatArray

_POOLS, _STATES_AT_ONCE = 8, 256


def _choices(tails: Tails, bonus: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each state's chances [state, effect] and mean link term."""
    options, bins = tails.terms.shape
    leads_to = np.arange(options)[:, None] + options * tails.stuck
    chances, earned = np.zeros(bonus.shape), np.zeros(len(bonus))
    below = tails.chances.cumsum(axis=1).clip(1e-300)
    steps = np.diff(np.log(below), prepend=np.log(1e-300)).ravel()
    hazard = (tails.chances / below).ravel()
    is_open = np.isfinite(bonus)
    bonus = np.where(is_open, bonus - bonus.max(axis=1, keepdims=True), 0)
    for first in range(0, len(bonus), _STATES_AT_ONCE):
        part = slice(first, first + _STATES_AT_ONCE)
        valid = is_open[part, :options].repeat(bins, axis=1)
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


def solve(config: CoreConfig, model: Model) -> tuple[FloatArray, Estimate]:
    """The states' values and the reward, whose interval comes from independent pools of fades."""
    try:
        pools = [option_tails(config, pool) for pool in range(_POOLS)]
    except ValueError as error:
        raise too_rare(str(error)) from None
    values: list[FloatArray] = [np.zeros(len(model.after))]
    gains = []
    for tails in pools:
        found, gain = _solved(config, model, tails, values[-1])
        values.append(found)
        gains.append(gain)
    totals = {"gain": np.array(gains), "pools": np.ones(_POOLS)}
    reward = Jackknife.of(lambda t: t["gain"] / t["pools"], totals).symmetric(most=0)
    return np.mean(values[1:], axis=0), reward


def too_rare(reason: str) -> NoOptimumError:
    return NoOptimumError(f"at this snr_db the reward rests on events too rare to sample: {reason}")


def _solved(
    config: CoreConfig, model: Model, tails: Tails, values: FloatArray
) -> tuple[FloatArray, float]:
    """Rare states have values that dwarf the gain, so the gain itself must settle."""
    gains = [np.inf]

    def is_settled(policy: Policy) -> bool:
        gains.append(float(stationary(policy.transitions) @ policy.reward))
        return abs(gains[-1] - gains[-2]) <= 1e-4 * abs(gains[-1])

    def improve(values: FloatArray) -> Policy:
        return model.policy(*_choices(tails, model.bonus(values)))

    found = iterate(improve, values, 0, 200, 5 * mixing_slots(config), is_settled)
    shares, (reward, transitions) = stationary(found.policy.transitions), found.policy
    gain, later = shares @ reward, shares @ (transitions @ reward)
    if not found.has_converged or abs(later - gain) > 1e-6 * abs(gain):
        raise NoOptimumError("value iteration did not converge")
    return found.values, float(gain)
