"""The scheduler with the highest long-run reward, where the buffer levels are the whole state."""

import functools
from typing import Any, NamedTuple

import numpy as np

from baselines.levels import MAX_TRANSITIONS, LevelStates, why_not_markov
from baselines.scheduler import Scheduler
from relay_env import Config, Estimate
from relay_env.support.arrays import FloatArray, Observation
from relay_env.toolkit import (
    buffer_levels,
    by_buffer,
    cached,
    default_warmup,
    expected_link_reward,
    independent_slots,
    is_sampled,
    why_no_posterior,
)

_TOLERANCE = 1e-5  # on the span of the Bellman residual, relative to the gain
_MOST_SWEEPS = 300
_MOST_ERROR = 0.1  # of the prediction, relative; past it the samples miss the events that matter
_MOST_LINK_ERROR = 0.1  # past it, the link error's cap of ½ bends the expectation given Ĥ


class NoOptimumError(ValueError):
    """The optimum of this config cannot be computed. The message says why."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"no optimum: {reason.removeprefix('no optimum: ')}")


class Optimal(Scheduler):
    """Takes the link with the highest expected link term + value of the levels that it leads to.

    The values come from average-reward value iteration on sampled channels. `predicted_reward` is
    the mean reward per slot, with a 95% interval for the sampling.
    """

    def __init__(self, config: Config) -> None:
        if reason := _refusal(config):
            raise NoOptimumError(reason)
        super().__init__(config)
        self.observation = "csi" if config.csi_beta else "features"
        self.reads = _reads(config)
        try:
            self.states = LevelStates(config)
        except ValueError as error:
            raise NoOptimumError(str(error)) from None
        task = config.replace(observation=self.observation, initial_fill=0.5, packet_symbols=100)
        solution = cached("optimal", task, lambda: _solution(task, self.states))
        if "refusal" in solution:
            raise NoOptimumError(solution["refusal"])
        self.predicted_reward = Estimate(*solution["reward"])
        self._worth = np.array(solution["worth"])

    def scores(self, observation: Observation) -> FloatArray:
        config = self.config
        levels = buffer_levels(config, observation)
        bonus = self._worth[self.states.after(levels)].reshape(len(levels), 2, -1, 1)
        link_term = by_buffer(config, expected_link_reward(config, observation))
        return np.asarray((link_term + bonus).reshape(len(levels), -1))


def _reads(config: Config) -> tuple[str, ...]:
    return ("csi_ma", "csi_bc") if config.csi_beta else ("link_reward",)


def _refusal(config: Config) -> str | None:
    if config.reward not in ("ber", "pep", "sum_rate"):
        return f"it is computed for the rewards ber, pep and sum_rate, not {config.reward}"
    if config.fairness_weight:
        return "fairness_weight makes past deliveries matter"
    return why_no_posterior(config) or why_not_markov(config)


@functools.lru_cache(maxsize=1)  # a frontier solves one network for many delay weights
def _samples(config: Config, count: int) -> tuple[FloatArray, FloatArray]:
    """[option, sample]: the best link's expected term, and an independent estimate of it."""
    scores, values, drawn = [], [], 0
    for observation in independent_slots(config, _reads(config)):
        terms = checks = by_buffer(config, expected_link_reward(config, observation))
        if is_sampled(config):
            checks = by_buffer(config, expected_link_reward(config, observation, draw=1))
        best = terms.argmax(axis=3)[..., None]
        scores.append(np.take_along_axis(terms, best, 3).reshape(len(best), -1))
        values.append(np.take_along_axis(checks, best, 3).reshape(len(best), -1))
        if (drawn := drawn + len(best)) >= count:
            break
    first, second = (np.concatenate(s).T.astype(np.float64, order="C") for s in (scores, values))
    return first, second


def _sample_count(config: Config, states: LevelStates) -> int:
    cost = 16 if is_sampled(config) else 4 if config.csi_beta else 1
    if config.modulation != "bpsk" or config.receiver != "ml" or config.antennas > 2:
        cost *= 16
    affordable = 2**18 * 100 // max(config.links, 100) // cost
    return max(min(affordable, 2**13 * MAX_TRANSITIONS // states.valid.size), 2**11)


class Values(NamedTuple):
    worth: FloatArray  # [state]: its relative value, less the cost of holding its groups for a slot
    gain: float  # the long-run reward per slot


def optimal_values(config: Config, states: LevelStates, terms: FloatArray) -> Values:
    """Relative value iteration, for link terms [option, sample] in equally likely samples."""
    holding = config.delay_weight * states.stored
    value = np.zeros(len(holding))
    for _ in range(_MOST_SWEEPS):
        chances, earned, _ = states.choices(terms, (value - holding)[states.following])
        reward = earned - (chances * holding[states.following]).sum(axis=1)
        transitions = states.transitions(chances)
        residual = reward + transitions @ value - value  # its extremes enclose the gain
        if np.ptp(residual) <= _TOLERANCE * np.abs(residual).max():
            return Values(value - holding, float(residual.mean()))
        # Backups of the greedy policy cost little. They are damped, as the chain has period 2.
        for _ in range(2 * default_warmup(config)):
            value = (value + reward + transitions @ value) / 2
            value -= value[0]
    raise NoOptimumError("value iteration did not converge")


def _solution(config: Config, states: LevelStates) -> dict[str, Any]:
    """As JSON. A refusal took as much sampling as a solution, so it is kept too."""
    try:
        return _solve(config, states)
    except NoOptimumError as error:
        return {"refusal": str(error)}


def _solve(config: Config, states: LevelStates) -> dict[str, Any]:
    terms, checks = _samples(config.replace(delay_weight=0), _sample_count(config, states))
    worth, flattered = optimal_values(config, states, terms)
    chances, earned, _ = states.choices(terms, worth[states.following])
    shares = states.stationary(chances)
    checked = states.choices(terms, worth[states.following], checks, shares)
    # Choosing on noisy link terms flatters the gain, and judging on fresh ones cannot: the optimum
    # lies between. Without such noise the two are equal.
    gain = flattered + float(shares @ (checked.earned - earned))
    error = 1.96 * float(checked.weighted_best.std()) / np.sqrt(terms.shape[1])
    low, high = gain - error, max(gain, flattered) + error
    link_term = abs(float(shares @ earned))
    if not (high - low) / 2 < _MOST_ERROR * max(abs(gain), link_term):
        raise NoOptimumError("at this snr_db the reward rests on events too rare to sample")
    if config.csi_beta and config.reward == "ber" and link_term > _MOST_LINK_ERROR:
        raise NoOptimumError("at this snr_db the cap on the link error distorts its expectation")
    return {"worth": worth.tolist(), "reward": [gain, low, high]}
