"""The scheduler with the highest long-run reward, where the slots are independent."""

import warnings
from typing import Any

import numpy as np

from baselines.scheduler import Scheduler
from baselines.solver import rare
from baselines.solver.iteration import Choices, Policy, Samples, choose, iterate, stationary
from baselines.solver.model import Learned, by_queues, by_running, deliveries
from baselines.solver.samples import (
    alike,
    link_terms,
    outcome_odds,
    reads_of,
    sampled_slots,
    samples_of,
)
from baselines.solver.states import Effects, Kinds, NoOptimumError, States, check_size
from relay_env import Estimate, evaluate
from relay_env.channels.seeding import Domain
from relay_env.config_cache import cached, memoised, own_code
from relay_env.core_config import CoreConfig
from relay_env.features.posterior import is_sampled, why_no_posterior
from relay_env.interface.assumptions import Assumption, Power, why_unsupported, without_onlookers
from relay_env.kernels.argmax import best_valid_or_strongest
from relay_env.measure.rare.tails import precise_terms, why_no_tails
from relay_env.network.hop_rewards import REWARDS
from relay_env.sampling.channel_memory import why_slots_are_dependent
from relay_env.sampling.promises import check_promises, why_state_is_hidden
from relay_env.sampling.task import why_reward_misleads
from relay_env.scenarios import ConfigLike
from relay_env.support.arrays import FloatArray, IntArray, Observation

_NEEDS = Assumption.STATES, Assumption.CHANCES
_HANDLES = Power.GAIN, Power.DIRECT, Power.JOINT, Power.SOURCES, Power.STATES
# Those of the plain network, on which only the gains tell links apart.
_PLAIN = [Assumption[name] for name in ("LEVELS", "MASKS", "HOPS", "CSI", "CHARGES")]
_FEW_STATES = 1000  # up to here, no other network makes use of queues that are alike
_WORK = 2**30  # states × candidates × different slots, in one sweep
# Half the interval over the reward. Past the first, it draws deep fades or else more slots, and
# past the second many more. Past the third, the samples miss the events that matter.
_FINE_ERROR, _COARSE_ERROR, _MOST_ERROR = 0.02, 0.06, 0.1
_FEWEST_OUTAGES = 100
_SMALLEST = 1e-26  # a reward that single precision's link terms no longer resolve
# The link error's cap of ½ bends its expectation given Ĥ. Past the first of these, choices are
# judged by what they truly earn. Past the second, they are no longer the best ones.
_BENT_LINK_ERROR, _MOST_LINK_ERROR = 0.03, 0.1


class Optimal(Scheduler):
    """The scheduler with the highest long-run reward, found by dynamic programming.

    It takes the action with the highest sum of the expected reward and the value of the state that
    follows: the occupancies of the queues, and the states that mechanisms declare. The values come
    from average-reward value iteration on sampled channels, and are cached. It needs channels that
    are independent from slot to slot, and few enough states. Elsewhere `ceiling` gives a bound.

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
        super().__init__(config)
        check_promises(self.config)
        if reason := _refusal(self.config) or why_reward_misleads(self.config):
            raise NoOptimumError(reason)
        self._task = task = without_onlookers(self.config).replace(observation="csi")
        solution = cached("optimum", task, lambda: _solution_or_refusal(task))
        if "refusal" in solution:
            raise NoOptimumError(solution["refusal"])
        self.predicted_reward = Estimate(*solution["reward"])
        self.states = States(task, Kinds(*map(np.array, solution["kinds"])))
        self.states.add(listed := np.array(solution["states"]))
        # For each state its value after a move, or else that of each of its effects.
        self._worth = np.empty_like(worth := np.array(solution["worth"]))
        self._worth[self.states.index(listed)] = worth
        self._effects = Effects.on(task, by_action=worth.ndim == 2)

        said, self.reads = task.declared, reads_of(task)
        self.observation = "csi" if task.csi_beta else "features"
        self._is_precise = -_SMALLEST < self.predicted_reward.mean < 0 and not said.hops_can_fail
        if self._is_precise:
            self.observation, self.reads = "csi", ("csi_ma", "csi_bc")
        elif said.hops_can_fail and not _is_plain(task):
            self.observation = "full"
            self.reads += ("link_success",) if said.is_error_free and not self._table.joint else ()
        if own_code(task) and (reason := cached("optimum's trial", task, self._why_it_fails)):
            raise NoOptimumError(reason)

    def scores(self, observation: Observation) -> FloatArray:
        config, effects, state = self._task, self._effects, self.states.shown_in(observation)
        if self._worth.ndim == 2:
            bonus = self._worth[self.states.index(state)]
        else:
            after, delivered = self.states.after(state, effects)
            bonus = self._worth[after] + deliveries(config, np.maximum(delivered, 0))
        if self._is_precise:
            terms = self._table.padded(precise_terms(config, observation))
        else:
            terms = link_terms(config, observation)
        if not config.declared.hops_can_fail:
            return np.asarray(terms + bonus.take(effects.of[:, 0], axis=1))
        odds = outcome_odds(config, self._counts(observation, terms), effects.of.shape[1])
        return np.asarray(terms + np.einsum("rao,rao->ra", odds, bonus[:, effects.of]))

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        scores = self.scores(observation)
        return best_valid_or_strongest(scores, observation["action_mask"], observation["distance"])

    def _counts(self, observation: Observation, terms: FloatArray) -> FloatArray:
        """[row, hop]. An environment shows no `counts`, but other keys can tell them."""
        config, table = self._task, self._table
        if "counts" in observation:
            return observation["counts"]
        if "link_success" in self.reads:
            return observation["link_success"][:, : table.hops]
        can_earn_as_little = config.reward == "ber" and config.users * config.antennas > 1
        if not _is_plain(config) or (can_earn_as_little and config.declared.sends_bits):
            raise ValueError(
                "this observation does not tell Optimal which hops count. Give it the observation "
                '"csi" or "full", or use relay_env.evaluate'
            )
        lost = (REWARDS[config.reward].in_outage or 0) - table.cost
        return np.asarray(1 - np.isclose(terms[:, : table.hops], lost, 1e-6, 0), np.float32)

    def _why_it_fails(self) -> str:
        """A user's code may do in a long run what no trial of a few slots has shown."""
        with warnings.catch_warnings(action="ignore"):
            run = evaluate(self, self.config, 100_000, domain=Domain.CALIBRATION, progress=False)
        predicted, earned = self.predicted_reward, run.reward
        widths = predicted.high - predicted.low + earned.high - earned.low
        if abs(predicted.mean - earned.mean) > 1.25 * widths + 0.01 * abs(predicted.mean):
            return (
                f"the policy that was found should earn {predicted}, and earns {earned} in a trial "
                "run. So the network depends on more than its queues and declared states"
            )
        return ""


def _is_plain(config: CoreConfig) -> bool:
    """Whether each mode and buffer has one best link, which moves one group or none."""
    is_ours = config.channel_model == "gaussian"
    return is_ours and not (why_unsupported(config, _PLAIN) or REWARDS[config.reward].by_success)


def _refusal(config: CoreConfig) -> str | None:
    if reason := why_unsupported(config, _NEEDS, _HANDLES):
        return reason
    reward, said = REWARDS.get(config.reward), config.declared
    if not reward or not (reward.rests_on_rare_slots or reward.ranks_by_rate or reward.by_success):
        return f"it is not computed for the reward {config.reward}"
    reasons = {
        "under retransmit, the probability of a clean hop is only bounded": (
            said.detects_errors and said.sends_bits
        ),
        "goodput needs packets='ideal', or it depends on the errors in the stored groups": (
            reward.counts_packets and said.sends_bits
        ),
        "with csi_beta, it covers only the plain network": config.csi_beta
        and not _is_plain(config),
        f"under reward={config.reward!r}, it does not cover a price on the energy of a gain": (
            reward.by_success
            and said.energy_price
            and (said.has_gain or said.any_defines("joint_gain"))
        ),
    }
    return (
        why_no_posterior(config)
        or next((reason for reason, holds in reasons.items() if holds), None)
        or why_slots_are_dependent(config)
        or why_state_is_hidden(config)
    )


def _solution_or_refusal(config: CoreConfig) -> dict[str, Any]:
    """As JSON. A refusal can take as long as a solution, so it is kept too."""
    try:
        learned = _learned(config)
        values, reward = _solve(config, learned)
    except NoOptimumError as error:
        return {"refusal": str(error)}
    if learned.worth is None:
        worth = np.maximum(learned.model.bonus(values), -1e30)
    else:
        worth = learned.worth + learned.model.worth(values)
    return {
        "reward": [*map(float, reward)],
        "kinds": [kind.tolist() for kind in learned.states.kinds],
        "states": learned.states.listed.tolist(),
        "worth": worth.tolist(),
    }


def _learned(config: CoreConfig) -> Learned:
    """With the fewest states that a trial bears out."""
    if _is_plain(config):
        return by_queues(config, Kinds.by_gains(config)) or by_running(config)
    kinds = apart = Kinds.apart(config)
    if apart.states(config) > _FEW_STATES and not (
        config.has_joint_actions or config.declared.states
    ):
        check_size(Kinds(*(0 * each for each in apart)).states(config), 2 * config.buffers, True)
        kinds = alike(config)
    for each in (kinds, kinds._replace(clusters=apart.clusters), apart):
        learned = by_queues(config, each)
        if learned and (each.states(config) == apart.states(config) or not np.ptp(learned.marks)):
            return learned
        if each.states(config) == apart.states(config):
            break
    return by_running(config)


def _slots_to_sample(config: CoreConfig) -> int:
    cost = 16 if is_sampled(config) else 4 if config.csi_beta else 1
    if config.modulation != "bpsk" or config.receiver != "ml" or config.antennas > 2:
        cost *= 16 if config.declared.sends_bits else 2
    cost *= 1 if config.channel_model == "gaussian" else 8
    return max(max(2**18 * 200 // max(config.actions, 200), 2**22 // config.actions) // cost, 2**11)


@memoised(1)  # a frontier solves one network for many delay weights
def _samples(
    config: CoreConfig, state: tuple[int, ...], by_action: bool, *sizes: int, truly: bool = False
) -> Samples:
    """`sizes` are the seed, the slots, and the most different ones."""
    batches = sampled_slots(config, np.array(state), sizes[0], truly)
    return samples_of(config, Effects.on(config, by_action), batches, *sizes[1:])


def _solve(config: CoreConfig, learned: Learned) -> tuple[FloatArray, Estimate]:
    """The values of the states, and the long-run reward."""
    model, marks = learned.model, np.unique(learned.marks)
    members: list[IntArray] = [np.flatnonzero(learned.marks == mark) for mark in marks]
    slots = max(_slots_to_sample(config) * min(len(marks), 3) // len(marks), 2**11)
    network, most = config.replace(delay_weight=0), max(_WORK // model.after.size, 2**10)

    def sampled(slots: int, truly: bool = False) -> list[Samples]:
        """Each set of states that have the same links gets slots of its own."""
        states = (tuple(learned.states.listed[each[0]].tolist()) for each in members)
        return [
            _samples(network, state, learned.worth is None, seed, slots, most, truly=truly)
            for seed, state in enumerate(states)
        ]

    samples = sampled(slots)
    terms, is_noisy_ber = samples[0].terms, config.csi_beta and config.reward == "ber"
    if is_noisy_ber and terms[: 2 * config.buffers].mean() < -_BENT_LINK_ERROR:
        samples = sampled(slots, truly=True)
    no_tails = why_no_tails(config) if _is_plain(config) else "anything but the plain network"
    is_free = not (config.declared.costs.any() or config.delay_weight or no_tails)
    if is_free and abs(terms.max(axis=0).mean()) < _SMALLEST:
        return rare.solve(config, model)
    values, reward, link_term = _iterated(learned, members, samples)
    error = _relative_error(config, reward, link_term, samples)
    if not (error < _FINE_ERROR or no_tails):
        return rare.solve(config, model)
    if not error < _FINE_ERROR and all(
        len(each.counts) < min(most, slots) // 2 for each in samples
    ):
        samples = sampled(
            (4 if error < _COARSE_ERROR else 16) * slots
        )  # outages are rare, and the slots are of few kinds
        values, reward, link_term = _iterated(learned, members, samples)
        error = _relative_error(config, reward, link_term, samples)
    if not error < _MOST_ERROR:
        raise rare.too_rare(f"they are not drawn under {no_tails}")
    if is_noisy_ber and link_term > _MOST_LINK_ERROR:
        raise NoOptimumError("at this snr_db the cap on the BER bound distorts its expectation")
    return values, reward


def _iterated(
    learned: Learned, members: list[IntArray], samples: list[Samples]
) -> tuple[FloatArray, Estimate, float]:
    """The values, the reward, and the size of the links' share in it."""
    model = learned.model

    def choices(values: FloatArray, shares: FloatArray, checked: bool = False) -> Choices:
        bonus, variance = model.bonus(values), 0.0
        chances, earned = np.empty(bonus.shape), np.empty(len(bonus))
        for states, each in zip(members, samples, strict=True):
            chances[states], earned[states], own = choose(
                each, bonus[states], shares[states], checked
            )
            variance += own
        return Choices(chances, earned, variance)

    def improve(values: FloatArray) -> Policy:
        with np.errstate(invalid="ignore"):
            policy = model.policy(*choices(values, 0 * values)[:2])
        if not np.isfinite(policy.reward).all():
            raise NoOptimumError("a mask leaves no action in some state")
        return policy

    found = iterate(improve, np.zeros(len(model.after)))
    if not found.has_converged:
        raise NoOptimumError(
            "value iteration did not converge, as when the long-run reward depends on the start"
        )
    shares = stationary(found.policy.transitions)
    _, earned, variance = choices(found.values, shares)
    gain = found.gain
    if (first := samples[0]).checks is not first.terms:
        # Choosing on noisy link terms flatters the gain, and judging on fresh ones cannot: the
        # optimum lies between.
        gain += float(shares @ (choices(found.values, shares, checked=True).earned - earned))
        noise = np.take_along_axis(first.checks - first.terms, first.terms.argmax(axis=0)[None], 0)
        variance += float(noise.var()) / noise.size
    error = 1.96 * variance**0.5
    reward = Estimate(gain, gain - error, max(gain, found.gain) + error)
    return found.values, reward, abs(float(shares @ earned))


def _relative_error(
    config: CoreConfig, reward: Estimate, link_term: float, samples: list[Samples]
) -> float:
    """Infinite if the samples hold too few outages to tell."""
    size, slots = max(abs(reward.mean), link_term), sum(each.counts.sum() for each in samples)
    if size < 1e-12 and (config.offers_idle or not REWARDS[config.reward].is_error_rate):
        return 0.0  # nothing can be earned
    has_only_outages = REWARDS[config.reward].counts_outages and not config.offers_idle
    if not size or (has_only_outages and size * slots < _FEWEST_OUTAGES):
        return np.inf
    return (reward.high - reward.low) / 2 / size
