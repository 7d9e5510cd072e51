"""Average-reward value iteration over a chain of buffer states, with the channels sampled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from baselines.optimum.levels import Choices, States, can_stay
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.network.actions import actions_of
from relay_env.sampling.warmup import mixing_slots
from relay_env.support.arrays import Array, FloatArray

IMPOSSIBLE = -1e9  # the term of an option that no link offers in a slot
_TOLERANCE = 1e-5  # on the span of the Bellman residual, relative to the gain
_MOST_SWEEPS, _MOST_BACKUPS = 300, 4000


class NoOptimumError(ValueError):
    """Raised by `Optimal` if it cannot compute this network's optimum. The message says why."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"no optimum: {reason.removeprefix('no optimum: ')}")


def cached_solution(
    name: str, config: CoreConfig, solve: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """What `solve` returns, as JSON. A refusal can take as long as a solution, so it is kept."""

    def solution_or_refusal() -> dict[str, Any]:
        try:
            return solve()
        except NoOptimumError as error:
            return {"refusal": str(error)}

    solution: dict[str, Any] = cached(name, config, solution_or_refusal)
    if "refusal" in solution:
        raise NoOptimumError(solution["refusal"])
    return solution


def option_terms(config: CoreConfig, terms: FloatArray, stuck: Array | None) -> FloatArray:
    """[row, action] to [row, option]. Where a slot `can_stay`, twins that do so follow."""
    parts = [terms]
    if stuck is not None and can_stay(config):
        staying = np.zeros_like(terms) if config.offers_idle else np.where(stuck, terms, IMPOSSIBLE)
        parts = [np.where(stuck, IMPOSSIBLE, terms), staying]
    return np.hstack(
        [actions_of(config).by_buffer(p).max(axis=3).reshape(len(terms), -1) for p in parts]
    )


class Values(NamedTuple):
    worth: FloatArray  # [state]: its relative value, less the cost of holding its groups for a slot
    gain: float  # the long-run reward per slot


def optimal_values(
    config: CoreConfig,
    states: States,
    terms: FloatArray,
    extra: FloatArray | float = 0.0,
    tolerance: float = _TOLERANCE,
) -> Values:
    """For link terms [option, sample] in equally likely samples, and an `extra` [state, option]."""
    return iterate(config, states, lambda bonus: states.choices(terms, bonus), extra, tolerance)


def iterate(
    config: CoreConfig,
    states: States,
    choose: Callable[[FloatArray], Choices],
    extra: FloatArray | float = 0.0,
    tolerance: float = _TOLERANCE,
) -> Values:
    """Relative value iteration. `choose` takes each option's bonus and averages the channels."""
    holding = config.delay_weight * states.stored
    sure, value = extra - holding[states.following], np.zeros(len(holding))
    for _ in range(_MOST_SWEEPS):
        chances, earned, _ = choose(sure + value[states.following])
        reward = earned + (chances * sure).sum(axis=1)
        transitions = states.transitions(chances)
        residual = reward + transitions @ value - value  # its extremes enclose the gain
        if np.ptp(residual) <= tolerance * np.abs(residual).max() + 1e-13 * np.abs(value).max():
            return Values(value - holding, float(residual.mean()))
        # Backups of the greedy policy cost little. They are damped, as the chain has period 2.
        for _ in range(min(2 * mixing_slots(config), _MOST_BACKUPS)):
            value = (value + reward + transitions @ value) / 2
            value -= value.max()
    raise NoOptimumError("value iteration did not converge")
