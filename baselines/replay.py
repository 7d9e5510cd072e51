"""A priced rule's reward on recorded validation channels, at a hundredth of a slot's cost."""

from typing import Any, NamedTuple

import numpy as np

from baselines.rules.backpressure import AGE, INTACT, LEVEL, SHARE, Task, TunedRule, score
from relay_env import Config
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.kernels.compiler import Kernel, inlined
from relay_env.mechanisms.deadline import expire
from relay_env.mechanisms.fairness import serve, terms_of
from relay_env.network.buffers import PRELOADED, Buffers, pop, push
from relay_env.network.buffers import allocate as allocate_buffers
from relay_env.network.buffers import restart as restart_buffers
from relay_env.network.constants import MA, OUTCOME, Network
from relay_env.network.draws.hindsight import Hindsight
from relay_env.network.mechanism import (
    Assumption,
    acting_mechanisms,
    action_costs,
    hops_can_fail,
    in_the_way,
)
from relay_env.network.options import options_of
from relay_env.network.settling import mixing_slots
from relay_env.network.simulator import network_of
from relay_env.network.transition import close
from relay_env.support.arrays import Array, FloatArray

REWARDS = "ber", "pep", "sum_rate", "goodput", "outage"  # those that a record can replay
_ROWS = 32
NEEDS = {Assumption[name] for name in ("BUFFERS", "MASKS", "HOPS", "CSI", "CHARGES", "PACKETS")}


def can_replay(config: Config) -> bool:
    """A record holds the links and nothing else, and its player never idles."""
    plain = config.reward in REWARDS and not (config.offers_idle or acting_mechanisms(config))
    return plain and not in_the_way(config, NEEDS)


class Charges(NamedTuple):
    deadline: int  # or 0
    fairness_weight: float
    fairness_memory: float


class Tape(NamedTuple):
    """Each [row, slot, mode, buffer], for the link that the rule would use."""

    quality: FloatArray
    earned: FloatArray  # under goodput, all but the packets
    success: FloatArray
    stuck: Array


class Replay:
    def __init__(self, rule: TunedRule, slots: int) -> None:
        self._rule, config = rule, rule.config
        episode = Episode(replica_keys(1, _ROWS), Domain.VALIDATION, slots=slots // _ROWS)
        hindsight, slots_played = Hindsight(config, episode, (rule.key,)), []
        # The forecast has the mean of what is earned, and none of its noise.
        known = not (config.csi_beta or config.feedback_delay) or (
            rule.predicted
            and not hops_can_fail(config)
            and (hindsight.has_exact_mean or not config.feedback_delay)
        )
        charge = action_costs(config) + np.zeros(config.actions)
        for batch in hindsight:
            options = options_of(config, batch, rule.key)
            if rule.task.goodput:
                earned, success = -charge[options.action], options.of(hindsight.success())
            else:
                earned = success = options.quality if known else options.of(hindsight.earned())
            slots_played.append((options.quality, earned, success, options.of(hindsight.stuck())))
        parts = [np.stack(part, axis=1) for part in zip(*slots_played, strict=True)]
        self.tape = Tape._make([*(part.astype(np.float32) for part in parts[:3]), parts[3]])
        self._buffers = allocate_buffers(_ROWS, config.buffers, config.depth, 0, config.clusters)
        self._warmup = min(mixing_slots(config), 4 * len(slots_played))
        self._bound: Any = None

    def reward(self, numbers: Any) -> float:
        rule, config = self._rule, self._rule.config
        restart_buffers(self._buffers, config.initial_groups)
        packets = config.users * config.antennas * rule.task.goodput
        scratch = rule.fixed_state.copy(), np.empty((2, config.buffers)), np.zeros(2, OUTCOME)
        arguments = (
            numbers,
            rule.task,
            network_of(config),
            Charges(config.deadline or 0, *terms_of(config)),
            self._buffers,
            self.tape,
            self._warmup,
            packets,
        )
        self._bound = self._bound or _play.bind(*arguments, *scratch)
        return float(self._bound(*arguments, *scratch))


@inlined
def _observe(
    network: Network, charges: Charges, buffers: Buffers, row: int, slot: int, state: FloatArray
) -> None:
    served = 0.0
    for cluster in range(network.clusters):
        served += buffers.service[row, cluster] / network.clusters
    for b in range(state.shape[1]):
        level, head = buffers.level[row, b], buffers.head[row, b]
        state[LEVEL, b] = level
        if charges.deadline:
            state[AGE, b] = (slot - buffers.born[row, b, head]) / charges.deadline if level else 0
        state[INTACT, b] = 1 - buffers.error[row, b, head] if level else 0
        if charges.fairness_weight:
            cluster = b // network.relays if network.buffer_per_link else b
            state[SHARE, b] = buffers.service[row, cluster] / served


@Kernel
def _play(
    numbers: Any,
    task: Task,
    network: Network,
    charges: Charges,
    buffers: Buffers,
    tape: Tape,
    warmup: int,
    packets: int,
    state: FloatArray,
    scores: FloatArray,
    outcomes: Array,
) -> float:
    """The mean reward over the tape, after a warm-up on its end. `error` holds a whole packet's."""
    rows, slots, total = len(tape.quality), tape.quality.shape[1], 0.0
    for row in range(rows):
        for slot in range(warmup + slots):
            at = (slot + 4 * slots - warmup) % slots
            _observe(network, charges, buffers, row, slot, state)
            score(numbers, task, tape.quality[row, at], state, scores)
            mode, buffer, best = 0, -1, -np.inf
            for m in range(2):
                for b in range(state.shape[1]):
                    valid = state[LEVEL, b] != (task.depth if m == MA else 0)
                    if valid and (buffer < 0 or scores[m, b] > best):
                        mode, buffer, best = m, b, scores[m, b]
            outcomes[0] = outcomes[1]
            outcome, option = outcomes[0], (row, at, mode, buffer)
            outcome.cluster = buffer // network.relays if network.buffer_per_link else buffer
            reward = float(tape.earned[option])
            if tape.stuck[option]:
                pass
            elif mode == MA:
                buffers.error[row, buffer, push(buffers, row, buffer, slot)] = (
                    1 - tape.success[option]
                )
            else:
                reward += packets * state[INTACT, buffer] * tape.success[option]
                outcome.packets = buffers.born[row, buffer, pop(buffers, row, buffer)] != PRELOADED
            if charges.deadline:
                expire(charges.deadline, buffers, row, slot, outcome)
            close(network, buffers, row, outcome)
            if charges.fairness_weight:
                weight, memory = charges.fairness_weight, charges.fairness_memory
                serve(weight, memory, buffers.service[row], outcome)
            total += (reward - outcome.penalty) * (slot >= warmup)
    return float(total / (rows * slots))
