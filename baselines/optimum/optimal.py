"""The scheduler with the highest long-run reward, where the queues' levels are the whole state."""

from typing import Any

import numpy as np

from baselines.optimum.levels import (
    MAX_TRANSITIONS,
    LevelStates,
    TooManyStatesError,
    can_stay,
    why_not_markov,
)
from baselines.optimum.rare import solve as solve_rare
from baselines.optimum.sampled import SampledOptimum, why_not_sampled
from baselines.optimum.slot_samples import READS
from baselines.optimum.values import NoOptimumError as NoOptimumError
from baselines.optimum.values import Values as Values
from baselines.optimum.values import cached_solution, option_terms
from baselines.optimum.values import optimal_values as optimal_values
from baselines.scheduler import Scheduler
from relay_env import Estimate
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.features.options import options_of
from relay_env.features.posterior import (
    expected_link_reward,
    is_sampled,
    why_no_posterior,
)
from relay_env.features.predicted_reward import LinkMetrics
from relay_env.interface.assumptions import Assumption, why_unsupported
from relay_env.measure.rare.tails import precise_terms, why_no_tails
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import REWARDS
from relay_env.network.observation import buffer_levels
from relay_env.sampling.independent import independent_starts
from relay_env.sampling.promises import check_promises
from relay_env.sampling.task import why_reward_misleads
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_MOST_ERROR = 0.1  # of the prediction, relative; past it the samples miss the events that matter
_FINE_ERROR = 0.02  # past it, drawing weak links does better, where that can be done
_SMALLEST = 1e-26  # a reward that single precision's link terms no longer resolve
# The link error's cap of ½ bends its expectation given Ĥ. Past the first of these, choices are
# judged by what they truly earn. Past the second, they are no longer the best ones.
_BENT_LINK_ERROR, _MOST_LINK_ERROR = 0.03, 0.1
_REWARDS = "ber", "pep", "sum_rate", "outage"  # those that `_solve_by_options` covers
NEEDS = [Assumption[name] for name in ("LEVELS", "MASKS", "HOPS", "CSI", "CHARGES")]


class Optimal(Scheduler):
    """The scheduler with the highest long-run reward, found by dynamic programming.

    It takes the link with the highest sum of the expected per-hop reward and the value of the
    buffer occupancies that follow. The values come from average-reward value iteration on sampled
    channels, and are cached. It needs channels that are independent from slot to slot, and few
    enough states. Elsewhere `ceiling` gives an upper bound.

    Args:
        config: The network: a `Config`, an id or an environment.

    Attributes:
        predicted_reward: The mean reward per slot, with a 95% interval for the sampling.

    Raises:
        NoOptimumError: If the optimum cannot be computed here. The message gives the reason.

    Examples:
        >>> optimum = baselines.Optimal("MWMaxLink-v0")
        >>> predicted = optimum.predicted_reward
        >>> measured = relay_env.evaluate(optimum, "MWMaxLink-v0").reward
    """

    fitted = True

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        check_promises(config)
        reason = _refusal(config)
        if reason and (other_reason := why_not_sampled(config)):
            is_plain = not (config.has_direct_links or why_unsupported(config, NEEDS))
            raise NoOptimumError(reason if is_plain and config.reward in _REWARDS else other_reason)
        if misfit := why_reward_misleads(config):
            raise NoOptimumError(misfit)
        self._sampled: SampledOptimum | None = None
        if not reason:
            self._solve_by_options(config)
        else:
            self._sampled = SampledOptimum(config)
            self.predicted_reward = self._sampled.predicted_reward
            self.observation, self.reads = "features", READS
            if config.declared.is_error_free and config.declared.hops_can_fail:
                self.observation, self.reads = "full", (*READS, "link_success")

    def _solve_by_options(self, config: CoreConfig) -> None:
        """Where each mode and buffer has one best link, which moves one group or none."""
        self.observation = "csi" if config.csi_beta else "features"
        self.reads = _reads(config)
        try:
            self.states = LevelStates(config)
        except TooManyStatesError as error:
            raise NoOptimumError(str(error)) from None
        task = config.replace(observation=self.observation, initial_fill=0.5, packet_symbols=100)
        solution = cached_solution("optimal", task, lambda: _solve(task, self.states))
        self.predicted_reward = Estimate(*solution["reward"])
        self._worth = np.array(solution["worth"])
        self._precise = -_SMALLEST < self.predicted_reward.mean < 0 and not can_stay(config)
        if self._precise:
            self.observation, self.reads = "csi", ("csi_ma", "csi_bc")

    def scores(self, observation: Observation) -> FloatArray:
        config = self.config
        if self._sampled:
            return self._sampled.scores(observation, _counts_in(config, observation))
        terms = (precise_terms if self._precise else expected_link_reward)(config, observation)
        levels = buffer_levels(config, observation)
        scores = actions_of(config).by_action(
            actions_of(config).by_buffer(terms) + self._bonus(levels)[..., None]
        )
        if not can_stay(config):
            return scores
        staying = self._worth[self.states.index(levels)]
        scores = np.where(_stuck(config, observation, terms), terms + staying[:, None], scores)
        return actions_of(config).padded(scores, staying)

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        config = self.config
        if self._sampled or can_stay(config) or config.csi_beta or self._precise:
            return super().choose(observation, memory)
        options = options_of(config, observation, "link_reward")
        return options.best(options.quality + self._bonus(buffer_levels(config, observation)))

    def _bonus(self, levels: IntArray) -> FloatArray:
        """[row, mode, buffer]."""
        return np.asarray(self._worth[self.states.after(levels)].reshape(len(levels), 2, -1))


def _counts_in(config: CoreConfig, observation: Observation) -> FloatArray:
    """[row, action]: the probability that each hop counts, or the groups that it can move."""
    if "counts" in observation:
        return observation["counts"]
    if config.declared.is_error_free:
        return observation["link_success"]
    if config.declared.hops_can_fail:
        raise ValueError("this observation does not tell Optimal which hops count: use evaluate")
    return np.ones_like(observation["distance"])


def _stuck(config: CoreConfig, observation: Observation, terms: FloatArray) -> Array:
    """[row, sending action]. An environment's observation has no `counts`, but its link terms tell,
    unless a link that counts can earn as little as an outage.
    """
    if not config.declared.hops_can_fail:
        return np.zeros(terms.shape, bool)
    if "counts" in observation:
        return np.asarray(observation["counts"][:, : terms.shape[1]] == 0)
    if config.reward == "ber" and config.declared.sends_bits and config.users * config.antennas > 1:
        raise ValueError(
            "link_reward does not tell Optimal an outage from a BER bound of ½ here. Give it the "
            'observation "csi" or "full", or use relay_env.evaluate'
        )
    lost = (REWARDS[config.reward].in_outage or 0) - actions_of(config).cost
    return np.asarray(np.isclose(terms, lost, 1e-6, 0))


def _reads(config: CoreConfig) -> tuple[str, ...]:
    if config.csi_beta:
        return "csi_ma", "csi_bc"
    return ("link_reward", "counts") if config.declared.hops_can_fail else ("link_reward",)


def _refusal(config: CoreConfig) -> str | None:
    if reason := why_unsupported(config, NEEDS):
        return reason
    if config.reward not in _REWARDS:
        return f"it is computed for the rewards ber, pep, sum_rate and outage, not {config.reward}"
    return why_no_posterior(config) or why_not_markov(config)


@memoised(1)  # a frontier solves one network for many delay weights
def _samples(config: CoreConfig, count: int, truly: bool = False) -> tuple[FloatArray, FloatArray]:
    """[option, sample]: the best link's expected term, and an independent estimate of it."""
    scores, values, drawn = [], [], 0
    for observation, simulator in independent_starts(config, _reads(config)):
        terms = expected_link_reward(config, observation)
        stuck = _stuck(config, observation, terms)
        scores.append(best := option_terms(config, terms, stuck))
        if truly or is_sampled(config):
            truth = LinkMetrics(
                config, simulator.links, None, simulator.true, estimate=simulator.estimate
            )
            checks = (
                simulator.predictor.net(-truth.link_errors())
                if truly
                else expected_link_reward(config, observation, 1)
            )
            ways = actions_of(config).by_buffer(terms).argmax(axis=3)[..., None]
            checks = np.take_along_axis(actions_of(config).by_buffer(checks), ways, 3).reshape(
                len(best), -1
            )
            best = np.hstack([checks, best[:, checks.shape[1] :]])
        values.append(best)
        if (drawn := drawn + len(best)) >= count:
            break
    first, second = (np.concatenate(s).T.astype(np.float64, order="C") for s in (scores, values))
    return first, second


def _sample_count(config: CoreConfig, states: LevelStates) -> int:
    cost = 16 if is_sampled(config) else 4 if config.csi_beta else 1
    if config.modulation != "bpsk" or config.receiver != "ml" or config.antennas > 2:
        cost *= 16
    affordable = 2**18 * 200 // max(config.actions, 200) // cost
    return max(min(affordable, 2**13 * MAX_TRANSITIONS // states.valid.size), 2**11)


def _judging_noise(terms: FloatArray, checks: FloatArray) -> float:
    """The spread that judging on other terms adds, as each sample's best option shows it."""
    return float(np.take_along_axis(checks - terms, terms.argmax(axis=0)[None], 0).std())


def _solve(config: CoreConfig, states: LevelStates) -> dict[str, Any]:
    network, count = config.replace(delay_weight=0), _sample_count(config, states)
    terms, checks = _samples(network, count)
    if (
        config.csi_beta
        and config.reward == "ber"
        and terms[: 2 * config.buffers].mean() < -_BENT_LINK_ERROR
    ):
        terms, checks = _samples(network, count, truly=True)
    if (
        not (config.declared.costs.any() or config.offers_idle)
        and abs(terms.max(axis=0).mean()) < _SMALLEST
        and not config.delay_weight
    ):
        return solve_rare(config, states)
    worth, flattered = optimal_values(config, states, terms)
    chances, earned, _ = states.choices(terms, worth[states.following])
    shares = states.stationary(chances)
    checked = states.choices(terms, worth[states.following], checks, shares)
    # Choosing on noisy link terms flatters the gain, and judging on fresh ones cannot: the optimum
    # lies between. Without such noise the two are equal.
    gain = flattered + float(shares @ (checked.earned - earned))
    spread = np.hypot(checked.weighted_best.std(), _judging_noise(terms, checks))
    error = 1.96 * float(spread) / np.sqrt(terms.shape[1])
    low, high = gain - error, max(gain, flattered) + error
    link_term = abs(float(shares @ earned))
    precision = (
        (high - low) / 2 / (max(abs(gain), link_term) or (1 if config.offers_idle else np.nan))
    )
    if not precision < (_MOST_ERROR if why_no_tails(config) else _FINE_ERROR):
        return solve_rare(config, states)
    if config.csi_beta and config.reward == "ber" and link_term > _MOST_LINK_ERROR:
        raise NoOptimumError("at this snr_db the cap on the BER bound distorts its expectation")
    return {"worth": worth.tolist(), "reward": [gain, low, high]}
