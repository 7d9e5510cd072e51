"""Rules that weigh a link against the state of the buffers, with a few numbers to tune.

Each formula is a kernel, so that tuning can play it on recorded channels a thousand times.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from baselines.scheduler import Scheduler
from relay_env.core_config import CoreConfig
from relay_env.features.options import options_of, quality_key
from relay_env.interface.assumptions import refuse_joint_actions
from relay_env.kernels.compiler import BriefKernel, implements, operation
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import BC, MA
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import buffer_levels
from relay_env.sampling.channel_samples import why_channels_have_memory
from relay_env.sampling.reward_scale import LEAST_SPREAD, quality_scale
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray, IntArray, Observation
from relay_env.support.validation import unknown

LEVEL, AGE, SHARE, INTACT, GAIN = range(5)  # the figures of a buffer that a rule may read
FIGURES = 5
_AMPLE_SNR = 200  # E·B'/4M, at which a link's error is about e^−200


class Task(NamedTuple):
    depth: int
    centre: float  # the best link's usual quality
    unit: float  # and its spread
    goodput: bool


@operation
def score(
    numbers: Any, task: Task, quality: FloatArray, state: FloatArray, out: FloatArray
) -> None:
    """Score each option. `quality` and `out` are [mode, buffer], `state` [figure, buffer]."""
    raise NotImplementedError


class Prices(NamedTuple):
    """In spreads of the best link's quality, times e^scale."""

    scale: float = 0.0
    base: float = 0.0
    level: float = 1.0
    curve: float = 0.0
    backlog: float = 1.0
    weak: float = 0.0  # how much dearer the places of a weak cluster are
    weak_base: float = 0.0
    need_ma: float = 5.0
    need_bc: float = 5.0
    need_weak: float = 0.0
    age: float = 0.0
    last_chance: float = 0.0
    queue: float = 0.0
    urgency: float = 0.0
    quality: float = 0.0
    ahead_ma: float = 0.0
    ahead_bc: float = 0.0


@implements(score, Prices)
def _backpressure(
    p: Prices, task: Task, quality: FloatArray, state: FloatArray, out: FloatArray
) -> None:
    buffers, backlog, urgency, spread = quality.shape[1], 0.0, 0.0, 0.0
    for b in range(buffers):
        backlog += state[LEVEL, b] / (task.depth * buffers)
        urgency += state[AGE, b] ** 2
        spread += state[SHARE, b] ** 2 / buffers  # Jain's index gains from a share below this
    unit = task.unit * math.exp(p.scale)
    for b in range(buffers):
        age, weak, need = state[AGE, b], -state[GAIN, b], spread - state[SHARE, b]
        need = (need + p.need_weak * weak / 4) / spread**2
        for mode in range(2):
            step = 0.5 if mode == MA else -0.5  # a place has one price, to fill or to free
            place = 2 * (state[LEVEL, b] + step) / task.depth - 1
            total = 2 * (backlog + step / (task.depth * buffers)) - 1
            price = p.base + p.weak_base * weak + p.backlog * total
            price += (p.level + p.weak * weak + p.curve * place) * place
            ahead = max((quality[1 - mode, b] - task.centre) / task.unit, -8.0) / 4
            if mode == MA:
                term = quality[MA, b] * (1 + p.quality / 4 if task.goodput else 1)
                bonus = (
                    -price
                    + p.need_ma * need
                    - p.queue * age
                    - p.urgency * urgency
                    + p.ahead_ma * ahead
                )
            else:
                term = quality[BC, b] * (state[INTACT, b] if task.goodput else 1)
                bonus = (
                    price
                    + p.need_bc * need
                    + p.age * age
                    + p.last_chance * age**8
                    + p.ahead_bc * ahead
                )
            out[mode, b] = term - (task.centre if task.goodput and mode == MA else 0) + unit * bonus
        if task.goodput:
            out[BC, b] -= task.centre * (0.5 + state[INTACT, b] / 2)


class Threshold(NamedTuple):
    slack: float = 0.0  # a link is good enough within e^slack spreads of the typical best
    target: float = 0.0  # the groups that a buffer should hold, less 1.5


@implements(score, Threshold)
def _buffer_state(
    t: Threshold, task: Task, quality: FloatArray, state: FloatArray, out: FloatArray
) -> None:
    least, target = task.centre - task.unit * math.exp(t.slack), min(1.5 + t.target, task.depth / 2)
    for b in range(quality.shape[1]):
        for mode in range(2):
            excess = (state[LEVEL, b] - target) * (-1 if mode == MA else 1)
            margin = (quality[mode, b] - least) / task.unit
            good = 1e4 + excess + 0.01 * margin / (1 + abs(margin))
            out[mode, b] = good if margin >= 0 else margin


@BriefKernel
def _score_rows(
    _start: int,
    _stop: int,
    numbers: Any,
    task: Task,
    quality: FloatArray,
    state: FloatArray,
    out: FloatArray,
) -> None:
    for row in range(len(quality)):
        score(numbers, task, quality[row], state[row], out[row])


class TunedRule(Scheduler):
    """Takes each option's best link, and the option with the highest `score`."""

    kind: ClassVar[Any]  # the NamedTuple of its numbers
    predicted = False

    def __init__(self, config: ConfigLike, numbers: Mapping[str, float] | None = None) -> None:
        refuse_joint_actions(config := core_config(config), type(self).__name__)
        super().__init__(config)
        for name in (numbers or {}).keys() - set(self.kind._fields):
            raise ValueError(unknown("number", name, self.kind._fields))
        self.numbers = self.kind(**{name: float(value) for name, value in (numbers or {}).items()})
        if not np.isfinite(self.numbers).all():
            raise ValueError(f"numbers must be finite, not {numbers}")
        self.key = quality_key(config, self.predicted)
        self.observation = "features" if self.key == "link_reward" else "full"
        self._reward = reward_of(config)
        self.reads = (self.key, "intact") if self._reward.counts_packets else (self.key,)
        self.task = self._task(config.replace(observation=self.observation))
        self.fixed_state = np.zeros((FIGURES, config.buffers))
        gains = config.gains_db.mean(axis=0).reshape(config.buffers, -1).mean(axis=1)
        self.fixed_state[GAIN], self.fixed_state[SHARE] = (gains - gains.mean()) / 3, 1
        self._has_shares = config.declared.shows("service")
        self._launch = Launcher(1)
        self._by_rows: list[tuple[slice, Any]] = []

    def _task(self, config: CoreConfig) -> Task:
        return Task(config.depth, *quality_scale(config, self.key), self._reward.counts_packets)

    def tunable(self) -> list[str]:
        """Return the names of the parameters that can matter on this network."""
        return list(self.kind._fields)

    def named_numbers(self) -> dict[str, float]:
        """Return the parameters by name."""
        return dict(self.numbers._asdict())

    def use_by_row(self, points: FloatArray, candidate: IntArray) -> None:
        """For tuning, let each environment of a batch play its own candidate's parameters.

        Args:
            points: The values of the `tunable` parameters, [candidate, parameter].
            candidate: Each environment's index into `points`, in ascending order.
        """
        starts = np.searchsorted(candidate, np.arange(len(points) + 1)).tolist()
        self._by_rows = []
        for index, values in enumerate(points.clip(-200, 200).tolist()):
            numbers = self.numbers._replace(**dict(zip(self.tunable(), values, strict=True)))
            self._by_rows.append((slice(starts[index], starts[index + 1]), numbers))

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        config, options = self.config, options_of(self.config, observation, self.key)
        state = np.tile(self.fixed_state, (len(options.quality), 1, 1))
        state[:, LEVEL] = buffer_levels(config, observation)
        if age_limit := config.declared.age_limit:
            state[:, AGE] = observation["age"][:, :: config.depth] / age_limit
        if self._has_shares:
            shares = observation["service"] * config.clusters
            state[:, SHARE] = shares.repeat(config.buffers // config.clusters, axis=1)
        if self.task.goodput:
            state[:, INTACT] = observation["intact"][:, :: config.depth]
        scores = np.empty(options.quality.shape)
        for rows, numbers in self._by_rows or [(slice(None), self.numbers)]:
            arrays = options.quality[rows], state[rows], scores[rows]
            self._launch(_score_rows, numbers, self.task, *arrays)
        return options.best(scores)


class Backpressure(TunedRule):
    """The drift-plus-penalty baseline (Tassiulas and Ephremides, 1992; Neely, 2010).

    A link's score is its per-hop reward, less the price of the place in the buffer that an uplink
    fills, or plus that of the place that a downlink frees. Prices rise with the buffer's occupancy
    and the backlog. A cluster's lack of service and the age of the oldest packets add to the score.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    kind = Prices

    def tunable(self) -> list[str]:
        config = self.config
        groups = {
            "scale base level curve": True,
            "backlog": config.buffers > 1,
            "weak weak_base": self.fixed_state[GAIN].any(),
            "need_ma need_bc need_weak": self._has_shares,
            "age last_chance queue urgency": config.declared.age_limit,
            "quality": self.task.goodput,
            "ahead_ma ahead_bc": why_channels_have_memory(config),
        }
        return [name for names, matter in groups.items() if matter for name in names.split()]


class Predictive(Backpressure):
    """The `Backpressure` baseline on predicted rewards, for outdated or noisy CSI.

    It scores each link by its expected reward given all estimates so far, from a Kalman filter.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name. The others keep their defaults. `baselines.tuned` tunes them.
    """

    predicted = True


class BufferState(TunedRule):
    """A baseline that steers each buffer toward a target, in the manner of Luo and Teh (2015).

    Among the links that are good enough, it takes the one that moves the buffer that is furthest
    from its target occupancy toward it. If none is good enough, it takes the best link.

    Args:
        config: The network: a `Config`, an id or an environment.
        numbers: Parameters by name: `slack` sets how good a link must be, and `target` is the
            target occupancy less 1.5. `baselines.tuned` tunes both.
    """

    kind, predicted = Threshold, True

    def _task(self, config: CoreConfig) -> Task:
        task = super()._task(config)
        if self._reward.counts_outages:  # good enough is no outage
            return task._replace(centre=0.0, unit=0.5)
        plain = self._reward.rests_on_rare_slots and config.receiver == "ml"
        if plain and task.unit <= LEAST_SPREAD and len(config.energies) == 1:
            # The link errors underflow. Any threshold on them would be an error floor.
            self.key, self.reads = "distance", ("distance",)
            enough = 4 * _AMPLE_SNR / (config.energy_per_antenna * float(config.energies[0]))
            return task._replace(centre=2 * enough, unit=enough)
        return task

    def tunable(self) -> list[str]:
        return [] if self.key == "distance" else super().tunable()
