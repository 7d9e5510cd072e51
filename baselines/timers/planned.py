"""Timers from dynamic programming on what all relays know.

The buffer levels and the queue are public. For each such state, a plan gives every relay a timer
for each thing that it alone knows: that only its uplink is good, only its downlink, or both. Policy
iteration then alternates between the value of every state and better plans. A plan is improved by
best responses, one relay at a time and from many starts, so it is a local optimum.
"""

from typing import Any

import numpy as np

from baselines.solver.iteration import Policy, iterate
from baselines.solver.model import by_queues
from baselines.solver.states import Kinds, States
from baselines.timers.base import TimerScheme
from relay_env import kernel
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.distributed.contention import MINISLOTS
from relay_env.interface.assumptions import without_onlookers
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
_MOST_RELAYS, _MOST_MINISLOTS, _MOST_STATES = 32, 32, 30_000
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
    if (states := Kinds.by_gains(config).states(config)) > _MOST_STATES:
        return f"the queues have {states:,} states, and the limit is {_MOST_STATES:,}"
    return None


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
        self._states = States.of_the_queues(config, Kinds.by_gains(config))
        self._kinds = self._states.kinds.buffers[0]
        name = f"plan for {self.minislots} mini-slots"
        plan = cached(name, config, lambda: _solve(config, self.minislots))
        self.predicted_reward: float = plan["reward"]
        self._plan = np.array(plan["actions"]).reshape(-1, config.relays, 3)

    @classmethod
    def applies_to(cls, config: CoreConfig, minislots: int = MINISLOTS) -> bool:
        """Whether a plan can be computed for this network."""
        return why_no_plan(config, minislots) is None

    def choose(self, local: Observation) -> IntArray:
        config, good = self.config, (local["link_success"] > 0.5) & self.valid_links(local)
        public = self._states.shown_in({key: local[key][:, 0] for key in ("buffer", "queue")})
        state, levels = self._states.index(public), public[:, : config.relays]
        # In a listed state, the relays of one kind stand in the order of their levels.
        order = np.argsort(self._kinds * (config.depth + 1) + levels, axis=1, kind="stable")
        places = np.argsort(self._kinds, kind="stable")[order.argsort(axis=1)]
        known = good[..., 0] + 2 * good[..., 1] - 1  # only the uplink, only the downlink, or both
        return np.where(known < 0, self.silence, self._plan[state[:, None], places, known])


def _solve(config: CoreConfig, minislots: int) -> dict[str, Any]:
    """The best plan's actions [state, relay, what it knows], flat, and its reward."""
    learned, relays = by_queues(config, Kinds.by_gains(config)), config.relays
    assert learned
    model, states = learned.model, learned.states.listed
    hops = (
        learned.effects.of[: 2 * relays, 1].reshape(2, relays).T
    )  # their successes, [relay, mode]
    rows, valid = np.arange(len(states)), np.isfinite(model.earned[:, hops])

    # A Rayleigh link is good if ½·log2(1 + SNR) reaches the target.
    snr = 10 ** ((config.snr_db + config.gains_db[:, 0].T) / 10)
    good = np.exp(-(4 ** (config.declared.least_rate or 0) - 1) / snr) * valid
    up, down = good[..., 0], good[..., 1]
    known = np.stack([up * (1 - down), down * (1 - up), up * down], axis=2)
    timers, modes = np.full(known.shape, minislots), np.zeros(known.shape, np.int64) + np.arange(3)
    rng = np.random.default_rng(0)

    def improve(values: FloatArray) -> Policy:
        bonus = model.bonus(values)  # the last effect is that of a slot that nobody wins
        gains = np.where(valid, bonus[:, hops] - bonus[:, -1, None, None], 0)
        modes[..., 2] = gains.argmax(axis=2)
        gains, best = np.take_along_axis(gains, modes, 2), np.full(len(states), -np.inf)
        others = (rng.integers(minislots + 1, size=timers.shape) for _ in range(_STARTS - 1))
        for trial in (timers.copy(), *others):
            worth = np.empty(len(states))
            _respond(known, gains, trial, worth, *np.empty((2, relays + 1, minislots + 1)))
            is_better = worth > best + 1e-9
            timers[is_better], best = trial[is_better], np.maximum(worth, best)
            advance(1)
        chances, taken = np.zeros(bonus.shape), hops[np.arange(relays)[:, None], modes]
        np.add.at(chances, (rows[:, None, None], taken), _wins(known, timers, minislots))
        chances[:, -1] = 1 - chances.sum(axis=1)
        return model.policy(chances, np.zeros(len(states)))

    guess = -4.0 * (states.sum(axis=1) + states[:, -1])
    with progress_bar("plan timers", _ITERATIONS * _STARTS, is_watched()) as advance:
        reward = iterate(improve, guess, 1e-7, _ITERATIONS, backups=100_000).gain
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
