"""From the sums of each replica to a `Result`."""

import math
from typing import Any

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.measure import course
from relay_env.measure.accumulator import DELAY_BINS, OWN, WEIGHT
from relay_env.measure.intervals import (
    Estimate,
    Jackknife,
    Statistic,
    Totals,
    Unreliable,
    leave_one_out,
)
from relay_env.measure.metrics import UNITS, on_time, range_of, statistics_of
from relay_env.measure.reliability import has_alike_replicas, unreliable_metrics
from relay_env.measure.result import FIGURES, NEVER, UNDEFINED, ClusterResult, Result
from relay_env.measure.settling import fairness_of_each, what_drifts
from relay_env.sampling.warmup import BACKLOGS
from relay_env.scenarios import as_config
from relay_env.support.arrays import FloatArray

_OF_LINKS = {"ber", "per", "ber_bound", "pep"}  # these hardly feel the backlog
_PERCENTILES = "delay_p99", "latency_p99"
_NO_EVENTS = -math.log(0.025)  # the upper end of a Poisson interval for a count of zero


def _counted(errors: FloatArray, trials: FloatArray, burst: int) -> Estimate:
    """An error rate. With no error, the upper limit allows for `burst` errors at a time."""
    if trials.sum() and not errors.sum():
        return Estimate(0.0, 0.0, min(float(_NO_EVENTS * burst / trials.sum()), 1.0))
    return Jackknife.of(lambda t: t["top"] / t["all"], {"top": errors, "all": trials}).skewed()


def _error_rates(
    config: CoreConfig, totals: Totals, clusters: slice, bound: float
) -> list[Estimate]:
    """BER and PER. With no error counted, the upper limits are at least what `bound` implies."""
    packets, burst = totals["packets"][:, clusters].sum(1), config.users * config.antennas
    if config.declared.is_error_free and packets.any():
        return [NEVER, NEVER]
    ber = _counted(totals["bit_errors"][:, clusters].sum(1), packets * config.packet_bits, burst)
    per = _counted(totals["packet_errors"][:, clusters].sum(1), packets, burst)
    if ber.mean == 0:
        ber = ber._replace(high=min(max(ber.high, bound), 1.0))
        per = per._replace(high=min(max(per.high, bound * config.packet_bits), 1.0))
    return [ber, per]


def _percentile(delays: FloatArray, share: float) -> Estimate:
    """Woodruff's interval: that of the distribution function at the quantile, read backwards."""
    if not delays.any():
        return UNDEFINED
    below = delays.cumsum(axis=1)
    distribution = below.sum(0) / below[:, -1].sum()
    at = np.searchsorted(distribution, share)
    pooled = {"below": below[:, at], "all": below[:, -1]}
    half = Jackknife.of(lambda t: t["below"] / t["all"], pooled).half_width()
    ends = np.searchsorted(distribution, np.clip([share, share - half, share + half], 1e-12, 1))
    value, _, high = DELAY_BINS[ends]
    low = DELAY_BINS[ends[1] - 1] + 1 if ends[1] else 0  # the shortest delay in that bin
    return Estimate(float(value), float(low), float(high))


def _cluster(config: CoreConfig, totals: Totals, index: int) -> ClusterResult:
    own = {name: totals[name][:, index] for name in ("delay", "groups")}
    own["good"] = on_time(totals)[:, index]
    own |= {"slots": totals["slots"], "all": totals["groups"].sum(1)}
    statistics: list[Statistic] = [
        lambda t: t["good"] / t["slots"],
        lambda t: t["delay"] / t["groups"],
        lambda t: t["groups"] / t["all"],
    ]
    rates = _error_rates(config, totals, slice(index, index + 1), 0.0)
    sums = leave_one_out(own)
    others = (
        Jackknife.of_sums(statistic, *sums).symmetric(*range_of(name, config))
        for name, statistic in zip(ClusterResult._fields[2:], statistics, strict=True)
    )
    return ClusterResult(*rates, *others)


def _estimates(
    config: CoreConfig, totals: Totals, delays: FloatArray, extended: bool
) -> dict[str, Estimate]:
    declared = config.declared
    figures, sums = {"delay_p99": _percentile(delays[:, 0], 0.99)}, leave_one_out(totals)
    if delays.shape[1] > 1:
        figures["latency_p99"] = _percentile(delays[:, 1], 0.99)
    for name, statistic in statistics_of(config, totals).items():
        sample = Jackknife.of_sums(statistic, *sums)
        plain = sample.leaning() if extended else sample.symmetric()
        if name == "collision_share" and name not in declared.metrics:
            figures[name] = _counted(totals[OWN + name], totals[WEIGHT + name], 1)
        elif OWN + name in totals:
            figures[name] = (
                plain.within(*range_of(name, config)) if name in declared.metrics else plain
            )
        elif name in ("pep", "ber_bound", "drop_rate", "late_rate", "outage"):
            figures[name] = sample.skewed()
        else:
            figures[name] = plain.within(*range_of(name, config))
    # What could have happened and never did gets an upper limit, not an interval without width.
    if declared.hops_can_fail and not figures["outage"].mean:
        figures["outage"] = _counted(totals["outage"], totals["slots"], 1)
    can_miss = declared.drops or declared.marks_late
    if can_miss and not figures["late_rate"].mean and OWN + "late_rate" not in totals:
        figures["late_rate"] = _counted(totals["dropped"], totals["groups"].sum(1), 1)
        if declared.drops:
            figures["drop_rate"] = figures["late_rate"]
    if "loss_rate" in figures:
        figures["loss_rate"] = _counted(totals["lost"], totals["arrived"], 1)
    bound = float(np.nan_to_num(figures["ber_bound"].high))
    figures["ber"], figures["per"] = _error_rates(config, totals, slice(None), bound)
    return figures


def _upset_by(drifting: tuple[str, ...], figures: dict[str, Estimate]) -> set[str]:
    """The metrics that an unsettled run may have wrong."""
    if not drifting:
        return set()
    if all(name in BACKLOGS or name in UNITS.keys() - _OF_LINKS for name in drifting):
        # A value without spread is fixed by the network, unless it is a time in whole slots.
        return {
            name
            for name, (mean, low, high) in figures.items()
            if low < high or (name in _PERCENTILES and not math.isnan(mean))
        } - _OF_LINKS
    return {name for name, figure in figures.items() if not math.isnan(figure.mean)}


def summarise(
    config: CoreConfig,
    seed: int,
    warmup: int,
    totals: Totals,
    rare_events: bool = False,
    *,
    tested: bool = True,
    extended: bool = False,
) -> Result:
    """The result of a run. `tested=False` leaves out the test of whether it had settled."""
    delays, tested = totals["delays"], tested and any(k.startswith(course.PREFIX) for k in totals)
    drifting = what_drifts(config, warmup, totals, extended) if tested else ()
    own_fairness = fairness_of_each(totals) if tested else None
    totals = {k: totals[k] for k in totals if k != "delays" and not k.startswith(course.PREFIX)}
    figures: dict[str, Any] = _estimates(config, totals, delays, extended)
    thin = unreliable_metrics(config, totals, figures, rare_events)
    doubted = _upset_by(drifting, figures)
    if tested and has_alike_replicas(config, totals):
        doubted |= {name for name, (_, low, high) in figures.items() if low < high}
    if own_fairness:
        figures["fairness"] = own_fairness.symmetric().within(*range_of("fairness", config))
        doubted.add("fairness")
    for name in thin | doubted:
        mean, low, high = figures[name]
        if name in doubted:
            low, high = -math.inf, math.inf
        elif name == "reward":  # the slots that a run has missed can only add errors
            low = -math.inf
        elif name in ("ber", "per") and mean == 0:  # no more than the share of groups with an error
            high = _NO_EVENTS / totals["groups"].sum()
        else:
            high = math.inf
        figures[name] = Unreliable(mean, low, high).within(*range_of(name, config))
    figures["own"] = tuple((name, figures.pop(name)) for name in [*figures] if name not in FIGURES)
    clusters = [_cluster(config, totals, index) for index in range(config.clusters)]
    for name in ClusterResult._fields if doubted else thin.intersection(ClusterResult._fields):
        limits = range_of(name, config)
        clusters = [
            own._replace(**{name: getattr(own, name).marked().within(*limits)}) for own in clusters
        ]
    return Result(
        rare_events=rare_events,
        unsettled=drifting,
        extended=extended,
        config=as_config(config),
        seed=seed,
        slots=int(totals["slots"].sum()),
        replicas=len(delays),
        warmup=warmup,
        bits=int(totals["packets"].sum()) * config.packet_bits,
        bit_errors=int(totals["bit_errors"].sum()),
        clusters=tuple(clusters),
        totals=totals,
        **figures,
    )
