"""Timers from dynamic programming on what all relays know.

The buffer levels and the queue are public. For each such state, a plan gives every relay a timer
for each thing that it alone knows: that only its uplink is good, only its downlink, or both. Policy
iteration then alternates between the value of every state and better plans. A plan is improved by
best responses, one relay at a time and from many starts, so it is a local optimum.
"""

from typing import Any

import numpy as np
import scipy  # its parts load at their first use

from baselines.optimum.queue_states import MAX_STATES, QueueStates, count_states
from baselines.optimum.sampled import traffic_of
from baselines.timers.base import TimerScheme
from relay_env import kernel
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.distributed.contention import MINISLOTS
from relay_env.interface.assumptions import without_onlookers
from relay_env.network.observation import buffer_levels, source_levels
from relay_env.sampling.task import check_can_optimise
from relay_env.scenarios import ConfigLike, differing_fields, scenario
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.progress import is_watched, progress_bar

# It holds on OneWayDistributed-v0 with any of these changed.
_FREE_FIELDS = {
    *("relays", "buffer_size", "initial_fill", "queue_size", "arrival_rate", "loss_weight"),
    *("snr_db", "target_rate", "ma_gain_db", "bc_gain_db", "relay_gain_db", "hop_gain_db"),
    "observation",
}
_MOST_RELAYS, _MOST_MINISLOTS = 32, 32
_ITERATIONS, _STARTS, _SWEEPS = 8, 6, 12


def why_no_plan(config: CoreConfig, minislots: int) -> str | None:
    """Why `PlannedTimers` does not hold on this network, or None if it does."""
    config = without_onlookers(config)
    if fields := differing_fields(config, scenario("OneWayDistributed-v0"), _FREE_FIELDS):
        return f"it is computed for the network of OneWayDistributed-v0, not for this {fields[0]}"
    if config.declared.least_rate is None:
        return "it needs a target_rate"
    if config.relays > _MOST_RELAYS or minislots > _MOST_MINISLOTS:
        return f"it takes up to {_MOST_RELAYS} relays and {_MOST_MINISLOTS} minislots"
    if (states := count_states(config, np.zeros(1, int), _kinds(config)[None])) > MAX_STATES:
        return f"the queues have {states:,} states, and the limit is {MAX_STATES:,}"
    return None


def _kinds(config: CoreConfig) -> IntArray:
    """[relay]: equal numbers for relays that have equal gains."""
    return np.unique(config.gains_db[:, 0].T, axis=0, return_inverse=True)[1].ravel()


class PlannedTimers(TimerScheme):
    """The timers that dynamic programming finds for each state of the buffers and the queue.

    It is given the network's model, and is the strongest distributed baseline where it holds: on
    `OneWayDistributed-v0` with other sizes, gains, rates or loads, up to 30,000 states. Elsewhere
    it raises a `ValueError` with the reason. The plan is a local optimum, and is cached.

    Args:
        config: The network: a `Config`, an id or an environment.
        minislots: The number of timer values.

    Attributes:
        predicted_reward: The plan's exact long-run reward per slot, from its Markov chain.
    """

    def __init__(self, config: ConfigLike, minislots: int | None = None) -> None:
        super().__init__(config, minislots, ("buffer", "queue", "link_success"))
        config = without_onlookers(self.config).replace(observation="csi")
        if reason := why_no_plan(config, self.minislots):
            raise ValueError(f"PlannedTimers does not cover this network: {reason}")
        check_can_optimise(config)
        self._kinds = _kinds(config)
        self._states = QueueStates(config, np.zeros(1, int), self._kinds[None])
        name = f"plan for {self.minislots} mini-slots"
        plan = cached(name, config, lambda: _solve(config, self._states, self.minislots))
        self.predicted_reward: float = plan["reward"]
        self._plan = np.array(plan["actions"]).reshape(-1, config.relays, 3)

    @classmethod
    def applies_to(cls, config: CoreConfig, minislots: int = MINISLOTS) -> bool:
        """Whether a plan can be computed for this network."""
        return why_no_plan(config, minislots) is None

    def choose(self, local: Observation) -> IntArray:
        config, good = self.config, (local["link_success"] > 0.5) & self.valid_links(local)
        levels = buffer_levels(config, {"buffer": local["buffer"][:, 0]})
        waiting: Any = source_levels(config, {"queue": local["queue"][:, 0]})
        state = self._states.index(np.hstack([waiting, levels])[:, None])
        # In a listed state, the relays of one kind stand in the order of their levels.
        order = np.argsort(self._kinds * (config.depth + 1) + levels, axis=1, kind="stable")
        places = np.argsort(self._kinds, kind="stable")[order.argsort(axis=1)]
        known = good[..., 0] + 2 * good[..., 1] - 1  # only the uplink, only the downlink, or both
        return np.where(known < 0, self.silence, self._plan[state[:, None], places, known])


def _solve(config: CoreConfig, states: QueueStates, minislots: int) -> dict[str, Any]:
    """The best plan's actions [state, relay, what it knows], flat, and its reward."""
    count, relays = len(states.states), config.relays
    rates, loss_weight = traffic_of(config)
    arrivals, lost = states.arrivals(rates)
    reward_after_hop = -(arrivals @ states.states.sum(axis=(1, 2))) - loss_weight * lost
    moves = [states.moved(states.states, link, 1) for link in range(2 * relays)]
    after, valid = (np.reshape(part, (2, relays, count)).T for part in zip(*moves, strict=True))

    # A Rayleigh link is good if ½·log2(1 + SNR) reaches the target.
    snr = 10 ** ((config.snr_db + config.gains_db[:, 0].T) / 10)
    good = np.exp(-(4 ** (config.declared.least_rate or 0) - 1) / snr) * valid
    up, down = good[..., 0], good[..., 1]
    known = np.stack([up * (1 - down), down * (1 - up), up * down], axis=2)

    values = -(states.states.sum(axis=(1, 2)) + states.states[:, 0, 0]) * 4.0  # a first guess
    timers, reward = np.full((count, relays, 3), minislots), 0.0
    rng = np.random.default_rng(0)
    with progress_bar("plan timers", _ITERATIONS * _STARTS, is_watched()) as advance:
        for _ in range(_ITERATIONS):
            value_after_hop = reward_after_hop + arrivals @ values
            gains = value_after_hop[after] - value_after_hop[:, None, None]
            modes = np.stack([0 * valid[..., 0], 1 + 0 * valid[..., 0], gains.argmax(2)], axis=2)
            gains = np.take_along_axis(gains, modes, 2)
            starts = [
                timers,
                *(rng.integers(minislots + 1, size=timers.shape) for _ in range(_STARTS - 1)),
            ]
            best = np.full(count, -np.inf)
            for trial in starts:
                trial, worth = trial.copy(), np.empty(count)
                _respond(known, gains, trial, worth, *np.empty((2, relays + 1, minislots + 1)))
                is_better = worth > best + 1e-9
                timers, best = (
                    np.where(is_better[:, None, None], trial, timers),
                    np.maximum(worth, best),
                )
                advance(1)
            hops = _transitions(
                _wins(known, timers, minislots), np.take_along_axis(after, modes, 2)
            )
            reward, values = _evaluate(hops @ arrivals, hops @ reward_after_hop, values)
    actions = np.where(timers < minislots, 2 * timers + modes, 2 * minislots)
    return {"actions": actions.ravel().tolist(), "reward": reward}


def _wins(known: FloatArray, timers: IntArray, minislots: int) -> FloatArray:
    """[state, relay, what it knows]: the probability that it knows this, and wins the slot."""
    wins = np.zeros_like(known)
    for timer in range(minislots):
        later = np.maximum(1 - (known * (timers <= timer)).sum(axis=2), 1e-30)
        others_later = np.exp(np.log(later).sum(axis=1, keepdims=True) - np.log(later))
        wins += known * (timers == timer) * others_later[..., None]
    return wins


def _transitions(wins: FloatArray, after: IntArray) -> "scipy.sparse.csr_array":
    """[state, state after the hop]. A slot that nobody wins leaves the state as it is."""
    count = len(wins)
    probabilities = np.column_stack([wins.reshape(count, -1), 1 - wins.sum(axis=(1, 2))])
    targets = np.column_stack([after.reshape(count, -1), np.arange(count)])
    sources = np.repeat(np.arange(count), targets.shape[1])
    return scipy.sparse.csr_array(
        (probabilities.ravel(), (sources, targets.ravel())), (count, count)
    )


def _evaluate(chain: Any, rewards: FloatArray, values: FloatArray) -> tuple[float, FloatArray]:
    """The long-run reward and the relative values, by iteration from `values`."""
    for _ in range(100_000):
        change = rewards + chain @ values - values
        values = values + 0.9 * (change - change[0])  # damped, in case the chain is periodic
        if np.ptp(change) < 1e-6:
            break
    return float(change.mean()), values


@kernel
def _respond(known: Any, gains: Any, timers: Any, worth: Any, later: Any, earned: Any) -> None:
    """Improve `timers` by best responses until none helps. `worth` gets the slot's expected gain.

    For relay r and timer t, `later` is the probability that r's timer is later than t, and `earned`
    is its expected gain from timer t if no other comes as early. Their last rows hold the same for
    all other relays together, `earned` being summed over the timers before t.
    """
    states, relays, _ = known.shape
    silence = later.shape[1] - 1
    for state in range(states):
        later[:], earned[:] = 1.0, 0.0
        for sweep in range(_SWEEPS + 1):
            changed = sweep == 0  # the first sweep only fills the tables
            for relay in range(relays):
                if sweep:
                    before = 0.0
                    for timer in range(silence + 1):
                        all_later, one_now = 1.0, 0.0
                        for other in range(relays):
                            if other != relay:
                                one_now = one_now * later[other, timer]
                                one_now += all_later * earned[other, timer]
                                all_later *= later[other, timer]
                        later[relays, timer] = all_later if timer < silence else 0.0
                        earned[relays, timer] = before
                        before += one_now
                    total = (1 - known[state, relay].sum()) * earned[relays, silence]
                    for case in range(3):
                        gain, chosen = gains[state, relay, case], timers[state, relay, case]
                        best = gain * later[relays, chosen] + earned[relays, chosen]
                        for timer in range(silence + 1):
                            value = gain * later[relays, timer] + earned[relays, timer]
                            if value > best + 1e-12:
                                best, timers[state, relay, case], changed = value, timer, True
                        total += known[state, relay, case] * best
                    worth[state] = total
                later[relay], earned[relay] = 1.0, 0.0
                for case in range(3):
                    probability, chosen = known[state, relay, case], timers[state, relay, case]
                    earned[relay, chosen] += probability * gains[state, relay, case]
                    for timer in range(chosen, silence):
                        later[relay, timer] -= probability
            if not changed:
                break
