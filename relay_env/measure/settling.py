"""Whether a run has settled: whether its measured slots still show how it started.

All replicas start alike, so until they have settled the mean over replicas moves with time. The
test knows nothing of any model. It looks at each metric and at each part of the state, and finds
a run unsettled if any of these holds:

- A metric or a part of the state differs between the two halves of the measured slots.
- A part of the state differs between the two ends of the measured slots.
- A part of the state still moved far in the second half of the warm-up.
- A part of the state moved early in the warm-up, and remembers its value for half a warm-up. It
  is then too slow for its drift to show in the measured slots, and too slow to have arrived.
- Many of the groups that the buffers started with are still on their way out.
- The warm-up is one after which a trial run of the network had not settled.
"""

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.measure.course import Course
from relay_env.measure.intervals import Jackknife, Statistic, Totals, leave_one_out
from relay_env.measure.metrics import statistics_of
from relay_env.sampling.warmup import (
    BACKLOGS,
    PRELOADED_GROUPS,
    default_warmup,
    mixing_slots,
)
from relay_env.support.arrays import Array, FloatArray

_FALSE_ALARM = 2e-5  # the probability that one comparison finds a drift where there is none
_FALSE_HINT, _FALSE_HINT_IF_SLOW = 0.05, 0.3  # for the early drift, which needs a memory too
_NEGLIGIBLE = 1e-3  # a drift below this share of a value changes no result
_FAR = 0.5  # standard deviations of the state
_MEMORY, _MEMORY_IF_SLOW = 0.25, 0.12  # correlations over half a warm-up that leave little bias
# A fainter memory shifts a mean by up to a standard error. Small networks are quick to run again.
_FAINT_MEMORY, _FEW_LINKS = 0.08, 8
_LONG_RUN = 16  # warm-ups. What is left of the start is lost in a measurement this long.
_WITHOUT_A_COURSE = "parked", "fairness"  # metrics that depend on the length of a run
_PRELOADED = BACKLOGS.index(PRELOADED_GROUPS)
_LINGERING, _LINGERING_IF_SLOW = 0.25, 0.02  # shares of the backlog
_LEAST_UNFAIRNESS = 0.005


def what_drifts(config: CoreConfig, warmup: int, totals: Totals, is_slow: bool) -> tuple[str, ...]:
    """The names of the metrics and the parts of the state that have not settled.

    A system that `is_slow`, as a shorter run has shown, is believed less readily to have forgotten.
    """
    course = Course.of(totals)
    least = _least_drift(course, totals)
    is_small = config.links <= _FEW_LINKS
    drifting = _drifting_state(course.slots, course.states, least, warmup, is_slow, is_small)
    if drifting[len(BACKLOGS) :].any():
        # A time stamp, such as the slot of the last delivery, rises with the clock for ever.
        since = course.states - course.slots[:, None]
        also = _drifting_state(course.slots, since, least, warmup, is_slow, is_small)
        drifting[len(BACKLOGS) :] &= also[len(BACKLOGS) :]
    drifting[0] |= _is_known_to_be_short(config, warmup, course.slots[-1] - warmup)
    drifting[_PRELOADED] |= _start_lingers(course, warmup, is_slow)
    names = [name for name, drifts in zip(course.names, drifting, strict=True) if drifts]
    if course.halves:
        names += _drifting_metrics(config, *course.halves)
    return tuple(names)


def _is_known_to_be_short(config: CoreConfig, warmup: int, length: float) -> bool:
    """Whether the trial run that chooses the warm-up saw the backlog move after this one."""
    needed = default_warmup(config)
    return needed > mixing_slots(config) and warmup < needed / 2 and length < _LONG_RUN * needed / 2


def _least_drift(course: Course, totals: Totals) -> FloatArray:
    """[part]: the smallest drift that counts. A mechanism's always does, bar rounding."""
    size = np.abs(course.states[:, -1]).mean(axis=0)
    least = np.minimum(1e-6 * size, 1e-3)
    least[: len(BACKLOGS)] = _NEGLIGIBLE * size[: len(BACKLOGS)]
    # The groups that a run starts with matter only in that their deliveries are not counted.
    moves = (totals["ma_slots"] + totals["bc_slots"]).sum() / totals["replicas"].sum()
    least[_PRELOADED] = 2 * _NEGLIGIBLE * moves
    return np.asarray(least)


def _start_lingers(course: Course, warmup: int, is_slow: bool) -> bool:
    """Whether many of the first groups are still stored, and still leaving. They count in no delay
    and no backlog, and the groups that take their places will.
    """
    own, preloaded = course.states[:, :, :2].mean(axis=0).T
    measured, since = course.slots >= warmup, course.slots >= warmup / 2
    share = preloaded[measured].mean() / ((own + preloaded)[measured].mean() or 1)
    is_leaving = preloaded[-1] < preloaded[since][0]
    return bool(is_leaving and share > (_LINGERING_IF_SLOW if is_slow else _LINGERING))


def _drifting_state(
    slots: Array, states: FloatArray, least: FloatArray, warmup: int, is_slow: bool, is_small: bool
) -> Array:
    """[part]."""
    (measured,) = np.nonzero(slots >= warmup)
    early = np.flatnonzero(slots <= warmup / 4)
    late = np.flatnonzero((warmup * 0.45 <= slots) & (slots < warmup))
    first_half, second_half = np.array_split(measured, 2)
    swing = _swing(states, [late, measured])

    def moves(before: Array, after: Array, least: FloatArray, alarm: float = _FALSE_ALARM) -> Array:
        if not (len(before) and len(after)):
            return np.zeros(states.shape[2], bool)
        change = states[:, after].mean(axis=1) - states[:, before].mean(axis=1)
        error = change.std(axis=0, ddof=1) / np.sqrt(len(change))
        periodic = 4 * swing * np.sqrt(1 / len(before) + 1 / len(after))
        margin = _student(len(change), alarm) * error + periodic
        return np.asarray(np.abs(change.mean(axis=0)) > np.maximum(margin, least))

    drifting = moves(first_half, second_half, least) | moves(measured[:1], measured[-1:], least)
    if warmup and slots[-1] - warmup <= _LONG_RUN * warmup:
        spread = states[:, measured].std(axis=0).mean(axis=0)
        drifting |= moves(late, first_half, np.maximum(least, _FAR * spread))
        memory, hint = (_MEMORY_IF_SLOW, _FALSE_HINT_IF_SLOW) if is_slow else (_MEMORY, _FALSE_HINT)
        remembered = _memory(states, slots, warmup) - 1 / np.sqrt(len(states))
        if not is_slow:  # `_start_lingers` judges the first groups
            remembered[_PRELOADED] = 0
        drifting |= (remembered > memory) & moves(early, measured, least, hint)
        if is_small:
            drifting |= (remembered > _FAINT_MEMORY) & moves(early, measured, least)
    return np.asarray(drifting)


def _swing(states: FloatArray, blocks: list[Array]) -> FloatArray:
    """[part]: how far the mean over replicas swings about its trend, as in a periodic run."""
    means = states.mean(axis=0)
    bends = np.concatenate([np.diff(means[block], 2, axis=0) for block in blocks])
    if not len(bends):
        return np.zeros(states.shape[2])
    # The second term is for a swing so brief that a single snapshot shows it.
    return np.asarray(np.maximum(np.sqrt(np.mean(bends**2, axis=0) / 6), abs(bends).max(0) / 5))


def _memory(states: FloatArray, slots: Array, warmup: int) -> FloatArray:
    """[part]: the correlation over replicas between snapshots about half a warm-up apart."""
    lags = slots - slots[:, None]
    earlier, later = np.nonzero(
        (slots[:, None] >= 0.24 * warmup) & (0.45 * warmup <= lags) & (lags <= 0.7 * warmup)
    )
    centred = states - states.mean(axis=0)
    before, after = centred[:, earlier], centred[:, later]
    scale = np.sqrt((before**2).sum(axis=(0, 1)) * (after**2).sum(axis=(0, 1)))
    return np.asarray((before * after).sum(axis=(0, 1)) / np.maximum(scale, 1e-300))


def _drifting_metrics(config: CoreConfig, first: Totals, second: Totals) -> list[str]:
    statistics: dict[str, Statistic] = statistics_of(config, first)
    # The percentiles have no course of their own, and follow the waits of the delivered groups.
    statistics["delay_p99"] = lambda t: t["delay"].sum(-1) / t["groups"].sum(-1)
    halves = [leave_one_out(half) for half in (first, second)]
    threshold = _student(len(first["slots"]), _FALSE_ALARM)
    # Two halves of a periodic run may differ by a few slots or groups in each replica, with no
    # spread over replicas. Few groups excuse no more than their count would vary by chance.
    replicas, groups = len(first["slots"]), max(first["groups"].sum(), second["groups"].sum(), 1)
    by_groups = min(2 * replicas / groups, 6 / np.sqrt(groups)) if groups > replicas else 0
    negligible = max(_NEGLIGIBLE, 4 * replicas / first["slots"].sum(), by_groups)
    names = []
    for name, statistic in statistics.items():
        if name in _WITHOUT_A_COURSE:
            continue
        before, after = (Jackknife.of_sums(statistic, *half) for half in halves)
        change = after.minus(before)
        least = negligible * max(abs(before.value), abs(after.value))
        if abs(change.value) > max(threshold * change.standard_error(), least):
            names.append(name)
    return names


def fairness_of_each(totals: Totals) -> Jackknife | None:
    """The mean of each replica's own Jain index, if replicas favour different clusters for long.

    The index of their pooled deliveries is then too high. That shows in the product of what a
    cluster gets in the first and in the last quarter, from which the noise of short runs cancels.
    """
    quarters = Course.of(totals).quarters
    if quarters is None or (clusters := quarters.shape[2]) == 1:
        return None
    first, last = quarters[:, 0], quarters[:, 1]
    sums = {"first": first, "last": last, "alike": (first * last).sum(axis=1)}
    sums["all"] = first.sum(axis=1) * last.sum(axis=1)

    def excess(t: Totals) -> FloatArray:
        pooled = t["first"].sum(-1) * t["last"].sum(-1) / (t["first"] * t["last"]).sum(-1)
        return np.asarray((pooled - t["all"] / t["alike"]) / clusters)

    sample = Jackknife.of(excess, sums)
    margin = _student(len(first), _FALSE_ALARM) * sample.standard_error()
    if not sample.value > max(margin, _LEAST_UNFAIRNESS):
        return None
    groups = totals["groups"]
    indices = groups.sum(axis=1) ** 2 / np.maximum((groups**2).sum(axis=1), 1) / clusters
    own = {"index": indices, "served": groups.any(axis=1).astype(float)}
    return Jackknife.of(lambda t: t["index"] / t["served"], own)


def _student(replicas: int, probability: float) -> float:
    """The standard errors that a mean of so many replicas passes, either way, that rarely."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(replicas - 1, 1 - probability / 2))
