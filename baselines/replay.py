"""A tuned rule's reward on recorded validation channels, at a hundredth of a slot's cost."""

from typing import Any, NamedTuple

import numpy as np

from baselines.rules.backpressure import AGE, INTACT, LEVEL, Task, TunedRule, score
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.features.options import options_of
from relay_env.interface.assumptions import Assumption, Power, why_unsupported
from relay_env.kernels.compiler import Kernel, inlined
from relay_env.network.actions import MA, actions_of
from relay_env.network.buffers import Buffers, allocate, pop, push, restart
from relay_env.network.hop_rewards import reward_of
from relay_env.sampling.channel_samples import ChannelSamples, why_channels_have_memory
from relay_env.sampling.warmup import mixing_slots
from relay_env.support.arrays import Array, FloatArray

_ROWS, _MOST_WARMUP_WORK = 32, 2**20  # the latter in slots × buffers
NEEDS = {Assumption[name] for name in ("BUFFERS", "MASKS", "HOPS", "CSI", "CHARGES", "PACKETS")}


def is_recordable(config: CoreConfig) -> bool:
    """Whether a record of the links holds all that the per-hop reward depends on."""
    reward = reward_of(config)
    return reward.rests_on_rare_slots or reward.ranks_by_rate or reward.counts_packets


def can_replay(config: CoreConfig) -> bool:
    """A record holds the links and nothing else. Its player never idles, and drops only by age."""
    handles = [Power.DROPS] if config.declared.oldest_age else []
    fits = is_recordable(config) and not config.offers_idle
    return fits and not why_unsupported(config, NEEDS, handles)


class Recording(NamedTuple):
    """Each [row, slot, mode, buffer], for the link that the rule would use."""

    quality: FloatArray
    earned: FloatArray  # if the reward counts packets, all but the packets
    success: FloatArray
    stuck: Array


class Playing(NamedTuple):
    warmup: int
    packets: int  # that a group earns, or 0 if the reward counts none
    oldest_age: int  # or 0 if groups may wait for ever
    delay_weight: float


class Replay:
    """Records `slots` slots as runs of equal length, and plays a rule's parameters on them."""

    def __init__(self, rule: TunedRule, slots: int) -> None:
        self._rule, config = rule, rule.config
        # Where slots are independent, a wide and short record is quicker, and is laid end to end.
        width = _ROWS if why_channels_have_memory(config) or config.links > 200 else 4 * _ROWS
        episode = Episode(replica_keys(1, width), Domain.VALIDATION, slots=slots // width)
        samples, recorded = ChannelSamples(config, episode, (rule.key,)), []
        # The forecast has the mean of what is earned, and none of its noise.
        is_known = not (config.csi_beta or config.feedback_delay) or (
            rule.predicted
            and not config.declared.hops_can_fail
            and (samples.has_exact_mean or not config.feedback_delay)
        )
        costs = actions_of(config).cost
        for batch in samples:
            options = options_of(config, batch, rule.key)
            if rule.task.goodput:
                earned, success = -costs[options.action], options.of(samples.success())
            else:
                earned = success = options.quality if is_known else options.of(samples.earned())
            recorded.append((options.quality, earned, success, options.of(samples.stuck())))
        *numbers, stuck = (np.stack(part, axis=1) for part in zip(*recorded, strict=True))
        parts = [*(part.astype(np.float32) for part in numbers), stuck]
        # A run must be long beside the time that the buffers take to forget their start.
        warmup = min(mixing_slots(config), _MOST_WARMUP_WORK // config.buffers)
        self.runs = _ROWS
        while self.runs > 1 and width * len(recorded) < 2 * warmup * self.runs:
            self.runs //= 2
        shape = self.runs, -1, 2, config.buffers
        self.recording = Recording._make(part.reshape(shape) for part in parts)
        self._buffers = allocate(self.runs, config.buffers, config.depth)
        self._playing = Playing(
            warmup=warmup,
            packets=config.users * config.antennas if rule.task.goodput else 0,
            oldest_age=config.declared.oldest_age or 0,
            delay_weight=float(config.delay_weight),
        )
        self._bound: Any = None

    def reward(self, numbers: Any, runs: slice = slice(None)) -> float:
        """The mean reward per slot on those `runs`, which must follow each other."""
        rule, config = self._rule, self._rule.config
        recording = Recording._make(part[runs] for part in self.recording)
        restart(self._buffers, config.initial_groups)
        scratch = rule.fixed_state.copy(), np.empty((2, config.buffers))
        arguments = numbers, rule.task, self._playing, self._buffers, recording, *scratch
        self._bound = self._bound or _play.bind(*arguments)
        return float(self._bound(*arguments))


@inlined
def _observe(oldest_age: int, buffers: Buffers, row: int, slot: int, state: FloatArray) -> None:
    for buffer in range(state.shape[1]):
        level, head = buffers.level[row, buffer], buffers.head[row, buffer]
        state[LEVEL, buffer] = level
        if oldest_age:
            state[AGE, buffer] = (
                (slot - buffers.born[row, buffer, head]) / oldest_age if level else 0
            )
        state[INTACT, buffer] = 1 - buffers.error[row, buffer, head] if level else 0


@inlined
def _best_option(depth: int, state: FloatArray, scores: FloatArray) -> tuple[int, int]:
    best_mode, best_buffer, best = 0, -1, -np.inf
    for mode in range(2):
        for buffer in range(state.shape[1]):
            is_valid = state[LEVEL, buffer] != (depth if mode == MA else 0)
            if is_valid and (best_buffer < 0 or scores[mode, buffer] > best):
                best_mode, best_buffer, best = mode, buffer, scores[mode, buffer]
    return best_mode, best_buffer


@inlined
def _groups_kept(oldest_age: int, buffers: Buffers, row: int, slot: int) -> int:
    """Drop the groups that would be too old in the next slot, and count the others."""
    stored = 0
    for buffer in range(buffers.level.shape[1]):
        while oldest_age and buffers.level[row, buffer]:
            if slot - buffers.born[row, buffer, buffers.head[row, buffer]] < oldest_age:
                break
            pop(buffers, row, buffer)
        stored += buffers.level[row, buffer]
    return stored


@Kernel
def _play(
    numbers: Any,
    task: Task,
    playing: Playing,
    buffers: Buffers,
    recording: Recording,
    state: FloatArray,
    scores: FloatArray,
) -> float:
    """The mean reward, after a warm-up on the recording's end. `error` holds a whole packet's."""
    rows, slots, total = len(recording.quality), recording.quality.shape[1], 0.0
    for row in range(rows):
        at = -playing.warmup % slots - 1
        for slot in range(playing.warmup + slots):
            at = at + 1 if at + 1 < slots else 0
            _observe(playing.oldest_age, buffers, row, slot, state)
            score(numbers, task, recording.quality[row, at], state, scores)
            mode, buffer = _best_option(task.depth, state, scores)
            option = row, at, mode, buffer
            reward, success = float(recording.earned[option]), recording.success[option]
            if recording.stuck[option]:
                pass
            elif mode == MA:
                buffers.error[row, buffer, push(buffers, row, buffer, slot)] = 1 - success
            else:
                reward += playing.packets * state[INTACT, buffer] * success
                pop(buffers, row, buffer)
            reward -= playing.delay_weight * _groups_kept(playing.oldest_age, buffers, row, slot)
            total += reward if slot >= playing.warmup else 0.0
    return float(total / (rows * slots))
