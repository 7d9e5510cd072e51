"""The optimum under any mechanisms without state, and with arrivals or direct links.

A slot is a hop, which leads to an *afterstate*, and then the arrivals. What the hops would do comes
from `slot_samples`, and the values of the afterstates from average-reward policy iteration.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from baselines.optimum.queue_states import QueueStates, check_size, count_states
from baselines.optimum.slot_samples import Hops, alike, distinct, hops_of, sampled_hops, targets_of
from baselines.optimum.values import NoOptimumError, cached_solution
from relay_env import Estimate
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import Assumption, Power, why_unsupported
from relay_env.kernels.compiler import Kernel
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import REWARDS, reward_of
from relay_env.network.observation import buffer_levels, source_levels
from relay_env.sampling.channel_samples import why_channels_have_memory
from relay_env.scenarios import as_config
from relay_env.support.arrays import FloatArray, IntArray, Observation

_NEEDS = Assumption.LEVELS, Assumption.CHANCES, Assumption.CHARGES
_HANDLES = Power.GAIN, Power.DIRECT, "Traffic"
_SAMPLED_ENTRIES = 2**22  # slots × actions
_WORK, _FEWEST_SLOTS = 2**29, 1024  # states × actions × different slots, in one sweep
_FEW_STATES = 1000  # up to here, no use is made of relays or clusters that are alike
_MOST_SWEEPS, _MOST_BACKUPS, _TOLERANCE = 40, 2000, 1e-5
# Half the interval over the reward: past the first it samples more, and past the second it refuses.
_FINE_ERROR, _MOST_ERROR, _MOST_SAMPLINGS = 0.06, 0.1, 16
_FEWEST_OUTAGES = 100


def why_not_sampled(config: CoreConfig) -> str | None:
    if reason := why_unsupported(config, _NEEDS, _HANDLES) or why_channels_have_memory(config):
        return reason
    reward, declared = REWARDS.get(config.reward), config.declared
    if not reward or not (reward.rests_on_rare_slots or reward.ranks_by_rate or reward.by_success):
        return f"it is not computed for the reward {config.reward}"
    reasons = {
        "under retransmit, the probability of a clean hop is only bounded": declared.detects_errors,
        "goodput needs packets='ideal', or it depends on the errors in the stored groups": (
            reward.counts_packets and declared.sends_bits
        ),
        "with csi_beta, it covers only the plain network": config.csi_beta,
        f"under reward={config.reward!r}, it does not cover a price on the energy of a gain": (
            reward.by_success and declared.has_gain and declared.energy_price
        ),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def traffic_of(config: CoreConfig) -> tuple[FloatArray, float]:
    """The arrival rates [cluster] and the loss weight of `Traffic`, or zeros without it."""
    fields = as_config(config)
    return np.full(config.clusters, fields.arrival_rate or 0, float), fields.loss_weight


class SampledOptimum:
    """`scores` are each action's reward plus the value of where it leads."""

    def __init__(self, config: CoreConfig) -> None:
        self._config, self._targets = config, targets_of(config)
        task = config.replace(observation="csi", initial_fill=0, packet_symbols=1)
        solution = cached_solution("sampled optimum", task, lambda: _solve(task))
        self.predicted_reward = Estimate(*solution["reward"])
        self.states = QueueStates(config, *map(np.array, solution["kinds"]))
        self._values = np.array(solution["values"])

    def scores(self, observation: Observation, counts: FloatArray) -> FloatArray:
        config, states, rows = self._config, self.states, len(counts)
        hops = hops_of(config, observation["link_reward"], counts)
        state = np.zeros((rows, *states.states.shape[1:]), np.int64)
        state[:, :, 1:] = buffer_levels(config, observation).reshape(rows, config.clusters, -1)
        if (waiting := source_levels(config, observation)) is not None:
            state[:, :, 0] = waiting
        scores, staying = hops.terms, self._values[states.index(state)]
        for action in range(actions_of(config).sending):
            target = self._targets[action]
            after, groups = states.moved(state, target, hops.groups[:, action] + 1)
            earned = _packets(config) * groups if target >= config.buffers else 0
            scores[:, action] += hops.chances[:, action] * (earned + self._values[after] - staying)
        return scores


def _packets(config: CoreConfig) -> int:
    """What a delivered group earns."""
    return config.users * config.antennas if reward_of(config).counts_packets else 0


class _Moves(NamedTuple):
    """Each [state, target, most groups less 1]."""

    after: IntArray
    earned: FloatArray
    is_open: Any

    def gains(self, values: FloatArray) -> FloatArray:
        """What a hop that succeeds gains over one that fails, for the afterstates' `values`."""
        return np.asarray(self.earned + values[self.after] - values[:, None, None])


def _moves(config: CoreConfig, states: QueueStates, most_groups: int) -> _Moves:
    count, targets = len(states.states), 2 * config.buffers + config.clusters + 1
    shape = count, targets, most_groups
    after = np.broadcast_to(np.arange(count)[:, None, None], shape).copy()
    groups = np.zeros(shape)
    for target in range(targets - 1 if config.has_direct_links else 2 * config.buffers):
        for most in range(most_groups):
            after[:, target, most], groups[:, target, most] = states.moved(
                states.states, target, most + 1
            )
    is_open = groups[:, :, 0] > 0
    is_open[:, -1] = True  # idle
    groups[:, : config.buffers] = 0  # those are stored, and not delivered
    return _Moves(after, _packets(config) * groups, is_open)


def _solve(config: CoreConfig) -> dict[str, Any]:
    z, per_cluster = config.clusters, config.buffers // config.clusters
    check_size(config, count_states(config, np.zeros(z, int), np.zeros((z, per_cluster), int)))
    slots = max(_SAMPLED_ENTRIES // config.actions, _FEWEST_SLOTS)
    hops = sampled_hops(config, slots)
    kinds: Any = np.arange(z), np.tile(np.arange(per_cluster), (z, 1))
    if count_states(config, *kinds) > _FEW_STATES:
        kinds = alike(config, hops, traffic_of(config)[0])
    count, most_groups = count_states(config, *kinds), int(hops.groups.max()) + 1
    check_size(config, count, most_groups)
    if (most := _WORK // (count * config.actions)) < _FEWEST_SLOTS:
        raise NoOptimumError(
            f"{count:,} states of {config.actions:,} actions are too many; the limit on their "
            f"product is {_WORK // _FEWEST_SLOTS:,}"
        )
    states = QueueStates(config, *kinds)
    moves, (hops, counts) = _moves(config, states, most_groups), distinct(hops, most)
    values, reward = _iterate(config, states, moves, hops, counts)
    if _relative_error(config, reward, counts) > _FINE_ERROR and len(counts) < most // 2:
        for number in range(1, _MOST_SAMPLINGS):  # outages are rare, and slots are of few kinds
            more = sampled_hops(config, slots, number)
            more.groups.clip(max=most_groups - 1, out=more.groups)
            both = Hops._make(map(np.concatenate, zip(hops, more, strict=True)))
            hops, counts = distinct(
                both, most, np.pad(counts, (0, len(more.terms)), constant_values=1)
            )
        values, reward = _iterate(config, states, moves, hops, counts)
    if _relative_error(config, reward, counts) > _MOST_ERROR:
        raise NoOptimumError("its reward rests on slots that are too rare to sample")
    return {
        "values": values.tolist(),
        "reward": [*reward],
        "kinds": [kind.tolist() for kind in kinds],
    }


def _relative_error(config: CoreConfig, reward: Estimate, counts: IntArray) -> float:
    """Infinite if the slots sampled, `counts` of each kind, hold too few outages to tell."""
    if config.offers_idle and abs(reward.mean) < 1e-12:  # idling is best, and earns exactly 0
        return 0.0
    has_only_outages = reward_of(config).counts_outages and not config.offers_idle
    if not reward.mean or (has_only_outages and abs(reward.mean) * counts.sum() < _FEWEST_OUTAGES):
        return np.inf
    return (reward.high - reward.mean) / abs(reward.mean)


def _iterate(
    config: CoreConfig, states: QueueStates, moves: _Moves, hops: Hops, counts: IntArray
) -> tuple[FloatArray, Estimate]:
    """The values of the afterstates, and the long-run reward."""
    (rates, loss_weight), count = traffic_of(config), len(states.states)
    onward, lost = states.arrivals(rates)
    stored, waiting = states.states[:, :, 1:].sum(axis=(1, 2)), states.states[:, :, 0].sum(axis=1)
    costs = config.delay_weight * stored + loss_weight * lost
    costs += reward_of(config).holding_cost * (stored + waiting + rates.sum() - lost)
    weights, targets = counts / counts.sum(), targets_of(config)
    closed = np.where(moves.is_open, 0, -np.inf)

    def best_hops(values: FloatArray, shares: FloatArray) -> tuple[FloatArray, Any, FloatArray]:
        """The greedy policy's rewards and its moves to afterstates, and each slot's luck."""
        taken, terms, luck = np.zeros(moves.after.shape), np.zeros(count), np.zeros(len(weights))
        _choose(*hops, weights, targets, moves.gains(values), closed, shares, taken, terms, luck)
        state, *place = np.nonzero(taken)
        moving = scipy.sparse.csr_array(
            (taken[state, *place], (state, moves.after[state, *place])), shape=(count, count)
        )
        staying = scipy.sparse.diags_array(1 - taken.sum(axis=(1, 2)))
        return terms + (taken * moves.earned).sum(axis=(1, 2)), moving + staying, luck

    value, shares = np.zeros(count), np.full(count, 1 / count)
    for _ in range(_MOST_SWEEPS):
        values = onward @ value - costs
        earned, moving, luck = best_hops(values, shares)
        if not np.isfinite(earned).all():
            raise NoOptimumError("a mask leaves no action in some state of the queues")
        steps = earned + moving @ values - value  # their extremes enclose the long-run reward
        tolerance = _TOLERANCE * np.abs(steps).max() + 1e-13 * np.abs(value).max()
        back = (onward.T.tocsr(), moving.T.tocsr())
        for backup in range(_MOST_BACKUPS):  # damped, as the chain can have period 2
            step = earned + moving @ (onward @ value - costs) - value
            value += (step - step[0]) / 2
            shares = (shares + back[0] @ (back[1] @ shares)) / 2
            if backup > 50 and np.ptp(step) <= tolerance / 4:
                break
        if np.ptp(steps) <= tolerance:
            gain = float(steps.mean())
            error = 1.96 * float(np.sqrt(weights @ (luck - weights @ luck) ** 2 / counts.sum()))
            return values, Estimate(gain, gain - error, gain + error)
    raise NoOptimumError("value iteration did not converge")


@Kernel
def _choose(
    terms: FloatArray,
    chances: FloatArray,
    groups: IntArray,
    weights: FloatArray,
    targets: IntArray,
    gains: FloatArray,
    closed: FloatArray,
    shares: FloatArray,
    taken: FloatArray,
    earned: FloatArray,
    luck: FloatArray,
) -> None:
    """Each state takes its best action in each slot. `luck` weighs the best scores by `shares`."""
    for state in range(len(gains)):
        for slot in range(len(weights)):
            best, most = 0, -np.inf
            for action in range(len(targets)):
                target = np.uintp(targets[action])
                gain = gains[state, target, np.uintp(groups[slot, action])]
                score = terms[slot, action] + closed[state, target] + chances[slot, action] * gain
                best, most = action if score > most else best, max(score, most)
            taken[state, targets[best], groups[slot, best]] += weights[slot] * chances[slot, best]
            earned[state] += weights[slot] * (terms[slot, best] if most > -np.inf else most)
            luck[slot] += shares[state] * most
