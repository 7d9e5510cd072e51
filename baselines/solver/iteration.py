"""Average-reward value iteration, with the channels sampled."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # its parts load at their first use

from relay_env import Estimate
from relay_env.kernels.compiler import Kernel
from relay_env.kernels.simd import item, stack
from relay_env.support.arrays import FloatArray, IntArray

_BLOCK = 256


class Policy(NamedTuple):
    """What a policy earns in each state, and where it leads."""

    reward: FloatArray  # [state]
    transitions: Any  # `@` takes values to their means one slot later. None if `reward` has those


class Solution(NamedTuple):
    values: FloatArray  # [state], relative to the best state's
    steps: FloatArray  # [state]: the last greedy step's gains, whose extremes enclose the optimum
    gain: float  # the long-run reward of the last `policy`
    policy: Policy
    has_converged: bool


def iterate(
    improve: Callable[[FloatArray], Policy],
    values: FloatArray,
    tolerance: float = 1e-5,
    sweeps: int = 300,
    backups: int = 4000,
    is_settled: Callable[[Policy], bool] = lambda _: False,
) -> Solution:
    """Relative value iteration, which follows each greedy step by cheap backups of its policy.

    Args:
        improve: From the states' values to the policy that is greedy for them.
        values: A first guess.
        tolerance: It ends when the steps of all states agree to this share of their size.
        sweeps: The most greedy steps.
        backups: The most backups after each.
        is_settled: Another reason to end, for rewards that are too small for the `tolerance`.
    """

    def steps_of(policy: Policy) -> FloatArray:
        onward = 0 if policy.transitions is None else policy.transitions @ values
        return np.asarray(policy.reward + onward - values)

    for _ in range(sweeps):
        greedy = steps = steps_of(policy := improve(values))
        enough = tolerance * (np.abs(steps).max() + 1e-8 * np.abs(values).max())
        if has_converged := bool(np.ptp(steps) <= enough) or is_settled(policy):
            break
        for backup in range(1, 1 + (1 if policy.transitions is None else backups)):
            values = values + 0.8 * steps  # damped, since a chain can have period 2
            values -= values.max()
            steps = steps if policy.transitions is None else steps_of(policy)
            if backup % 16 == 0 and np.ptp(steps) <= enough / 4:
                break
    return Solution(values, greedy, float(steps.mean()), policy, has_converged)


def stationary(transitions: Any) -> FloatArray:
    """The long-run share of each state, from a start at random, to a few digits."""
    back, shares = transitions.T, np.full(transitions.shape[0], 1 / transitions.shape[0])
    for _ in range(250):
        last = shares
        for _ in range(64):
            shares = 0.2 * shares + 0.8 * (back @ shares)
        if (np.abs(shares - last) <= 1e-7 * shares + 1e-200).all():
            break
    return shares


class Samples(NamedTuple):
    """What some slots offer. A *candidate* is an action, or the best of those with one effect."""

    terms: (
        FloatArray  # [candidate, slot]: the reward that rests on its links, or −∞ if it is masked
    )
    counts: FloatArray  # [slot]: how often such a slot came
    # If a candidate's effect is not certain, it has those from its start to the next one's.
    starts: IntArray  # [candidate + 1]
    effects: IntArray  # [entry]
    odds: FloatArray  # [entry, slot]. It is empty if each candidate is one effect
    checks: FloatArray  # [candidate, slot]: `terms`, or an independent estimate of them

    @classmethod
    def certain(cls, terms: FloatArray) -> Self:
        """Equally likely slots, in which each effect has these `terms`."""
        starts, none = np.arange(len(terms) + 1), np.empty((0, terms.shape[1]))
        return cls(terms, np.ones(terms.shape[1]), starts, starts[:-1], none, terms)


class Choices(NamedTuple):
    """What the states do with their best candidate in each slot."""

    chances: FloatArray  # [state, effect]
    earned: FloatArray  # [state]: the mean of its terms
    variance: float  # that of the mean best score, over the states by their shares


def choose(
    samples: Samples, bonus: FloatArray, shares: FloatArray | None = None, checked: bool = False
) -> Choices:
    """Each state takes the candidate with the highest term plus `bonus` [state, effect].

    A bonus of −∞ masks an effect. With `checked`, what it earns is judged by the `checks`.
    """
    chances, earned = np.zeros(bonus.shape), np.zeros(len(bonus))
    weights, luck = samples.counts / samples.counts.sum(), np.zeros(len(samples.counts))
    paid = samples.checks if checked else samples.terms
    shares = earned * 0 if shares is None else shares
    reals = samples.terms, paid, samples.odds, weights, bonus, shares
    arrays = [np.ascontiguousarray(each, np.float64) for each in reals]
    _choose(*arrays, samples.starts, samples.effects, chances, earned, luck)
    variance = weights @ (luck - weights @ luck) ** 2 / samples.counts.sum()
    return Choices(chances, earned, float(variance))


class Model(NamedTuple):
    """What follows a choice: an effect leads to an *afterstate*, and that to the next state."""

    after: IntArray  # [state, effect]
    earned: FloatArray  # [state, effect]: the reward beside the links' terms, or −∞ if it is masked
    onward: Any = None  # sparse [afterstate, state], or None if an afterstate is the next state

    def worth(self, values: FloatArray) -> FloatArray:
        """[afterstate], for the `values` of the states."""
        return values if self.onward is None else np.asarray(self.onward @ values)

    def bonus(self, values: FloatArray) -> FloatArray:
        return np.asarray(self.earned + self.worth(values)[self.after])

    def policy(self, chances: FloatArray, earned: FloatArray) -> Policy:
        """That which has each effect with these `chances`, and has `earned` the links' terms."""
        state, effect = np.nonzero(chances)
        taken, count = chances[state, effect], len(chances)
        shape = count, count if self.onward is None else self.onward.shape[0]
        moves = scipy.sparse.csr_array((taken, (state, self.after[state, effect])), shape=shape)
        reward = earned + np.bincount(state, taken * self.earned[state, effect], count)
        return Policy(reward, moves if self.onward is None else moves @ self.onward)

    def best_gain(self, samples: Samples, tolerance: float) -> Estimate:
        """An upper bound on the optimum, which is tight once the iteration has converged."""

        def improve(values: FloatArray) -> Policy:
            return self.policy(*choose(samples, self.bonus(values))[:2])

        found = iterate(improve, np.zeros(len(self.after)), tolerance, sweeps=60)
        shares = stationary(found.policy.transitions)
        error = 1.96 * choose(samples, self.bonus(found.values), shares).variance ** 0.5
        gain = float(found.steps.max())
        return Estimate(gain, gain - error, gain + error)


@Kernel
def _choose(
    terms: FloatArray,
    paid: FloatArray,
    odds: FloatArray,
    weights: FloatArray,
    bonus: FloatArray,
    shares: FloatArray,
    starts: IntArray,
    effects: IntArray,
    chances: FloatArray,
    earned: FloatArray,
    luck: FloatArray,
) -> None:
    """It works on blocks of slots, which stay in the cache while every state meets them."""
    best, own = stack(np.float64, 1, _BLOCK)[0], stack(np.float64, 1, _BLOCK)[0]
    taken, slots = stack(np.int64, 1, _BLOCK)[0], len(weights)
    for first in range(0, slots, _BLOCK):
        count = min(_BLOCK, slots - first)
        for state in range(len(bonus)):
            for slot in range(count):
                best[slot], taken[slot] = -np.inf, 0
            for candidate in range(len(terms)):
                sure = bonus[state, effects[starts[candidate]]]
                if sure == -np.inf:
                    continue
                for slot in range(count):
                    own[slot] = item(terms, candidate * slots + first + slot) + sure
                for entry in range(starts[candidate] + 1, starts[candidate + 1]):
                    lead = bonus[state, effects[entry]] - sure
                    for slot in range(count):
                        own[slot] += item(odds, entry * slots + first + slot) * lead
                for slot in range(count):
                    taken[slot] = candidate if own[slot] > best[slot] else taken[slot]
                    best[slot] = max(own[slot], best[slot])
            total = 0.0
            for slot in range(count):
                at, candidate = first + slot, taken[slot]
                weight = item(weights, at)
                if len(odds):
                    for entry in range(starts[candidate], starts[candidate + 1]):
                        chances[state, effects[entry]] += weight * item(odds, entry * slots + at)
                else:
                    chances[state, np.uintp(item(effects, candidate))] += weight
                total += weight * item(paid, candidate * slots + at)
                luck[np.uintp(at)] += shares[state] * best[slot]
            earned[state] += total
