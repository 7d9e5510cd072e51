"""The figures of merit of a run, and paired comparisons between runs."""

import math
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from relay_env.config import Config
from relay_env.measure.end_effects import backlog_changed, end_charges
from relay_env.measure.intervals import (
    MARK_MEANS,
    Estimate,
    Jackknife,
    Totals,
    Unreliable,
    share_between,
    with_interval,
)
from relay_env.measure.metrics import statistics_of, unit_of
from relay_env.scenarios import differing_fields, network_name, network_sizes
from relay_env.support.table import Table
from relay_env.support.validation import choice, unknown

COUNTS = "seed", "slots", "replicas", "warmup", "bits", "bit_errors"
NEVER, _NOMINAL = Estimate(0.0, 0.0, 0.0), Estimate(1.0, 1.0, 1.0)
_OF_ARRIVALS = "latency", "latency_p99", "loss_rate"
UNDEFINED = Estimate(math.nan, math.nan, math.nan)


class ClusterResult(NamedTuple):
    ber: Estimate
    per: Estimate
    throughput: Estimate
    delay: Estimate  # of the groups delivered
    share: Estimate  # of all groups delivered


@dataclass(frozen=True)
class Result:
    """What `evaluate` measured. It prints as a table.

    Each metric is an `Estimate`, with a `mean` and the `low` and `high` ends of a 95% interval.
    `float(result.ber)` and `f"{result.ber:.2e}"` give the mean.

    Attributes:
        config: The network that was measured.
        seed: The seed of the channels, the data and the noise.
        slots: The slots that were measured, over all replicas.
        replicas: The independent runs of the network that shared those slots.
        warmup: The slots that each replica played before it was measured.
        bits: The bits that were delivered, in both directions.
        bit_errors: The wrong bits among them.
        ber: The bit error rate, counted end to end on the delivered packets.
        per: The packet error rate, counted end to end.
        pep: The paper's two-hop pairwise error probability, averaged over the links that were used.
        sum_rate: The mean over slots of ½·log2 det(I + g²HHᴴ), in bit/s/Hz. A broadcast adds both
            users' rates.
        ber_bound: A bound on `ber` that counts no bits: the mean per-hop BER bound of the multiple-
            access slots plus that of the broadcast slots.
        delay: The mean slots that a group (a block of M packets) spends at the relays.
        delay_p99: The 99th percentile of that delay over the delivered groups, in slots.
        backlog: The mean number of groups at the relays and in the users' queues, without those
            that the buffers started with.
        parked: The groups in a network at the end that waited through the whole measurement.
        drop_rate: The share of groups that were dropped, as at a deadline.
        throughput: The error-free packets delivered on time, per slot.
        fairness: Jain's index of the groups delivered to each cluster, from 1/Z to 1.
        ma_share: The share of slots in which a relay received a group.
        invalid_share: The share of slots in which the policy took a masked action.
        reward: The mean reward per slot, in its physical scale.
        clusters: The BER, PER, throughput, delay and share of the deliveries of each cluster.
        totals: Each replica's sums, from which paired differences are computed.
        outage: The share of slots whose hop failed and moved nothing.
        energy: The mean transmit energy of a slot, linear, relative to `snr_db`.
        rare_events: Whether the error rates were estimated by importance sampling.
        latency: The mean slots from a group's arrival to its delivery. It needs source queues.
        latency_p99: The 99th percentile of that latency, in slots.
        loss_rate: The share of arrivals that met a full queue.
        runs: The results of each training seed, if this one joins several.
        own: The metrics of your own mechanisms, which are attributes too.
        late_rate: The share of groups that missed their deadline, whether dropped or delivered
            late.
        unsettled: The metrics and the parts of the state that were still drifting. Empty if it had
            settled.
        extended: Whether the first run had not settled, so that this one has a longer warm-up and
            more slots than were asked for.
        caveat: What a table must say beside the policy's name, if it ran on a network not meant for
            it.
    """

    config: Config = field(repr=False)
    seed: int
    slots: int
    replicas: int
    warmup: int
    bits: int
    bit_errors: int
    ber: Estimate
    per: Estimate
    pep: Estimate
    sum_rate: Estimate
    ber_bound: Estimate
    delay: Estimate
    delay_p99: Estimate
    backlog: Estimate
    parked: Estimate
    drop_rate: Estimate
    throughput: Estimate
    fairness: Estimate
    ma_share: Estimate
    invalid_share: Estimate
    reward: Estimate
    clusters: tuple[ClusterResult, ...] = field(repr=False)
    totals: Totals = field(repr=False, compare=False)
    # Release 0.1 had neither outages nor power levels, so the defaults are right for its pickles.
    outage: Estimate = NEVER
    energy: Estimate = _NOMINAL
    rare_events: bool = False
    latency: Estimate = UNDEFINED
    latency_p99: Estimate = UNDEFINED
    loss_rate: Estimate = UNDEFINED
    runs: tuple["Result", ...] = field(default=(), repr=False)
    own: tuple[tuple[str, Estimate], ...] = ()
    late_rate: Estimate = UNDEFINED
    unsettled: tuple[str, ...] = ()
    extended: bool = False
    caveat: str = ""

    def __getattr__(self, name: str) -> Estimate:
        if name not in (own := dict(self.own)):
            raise AttributeError(unknown("figure", name, [*FIGURES, *own]))
        return own[name]

    def __str__(self) -> str:
        return self._table().text()

    def _table(self) -> Table:
        figures = self.figures().items()
        hidden = () if self.has_arrivals else _OF_ARRIVALS
        rows = [
            [name, with_interval(value), unit_of(name, self.config)]
            for name, value in figures
            if name not in hidden
        ]
        return Table(["metric", "value", "unit"], rows, self.caption)

    @property
    def has_arrivals(self) -> bool:
        """Whether the network has source queues, and so a `latency` and a `loss_rate`."""
        has_queues = self.config.declared_without_import.source_queue_size is not None
        return has_queues or not math.isnan(self.loss_rate.mean)

    @property
    def unreliable(self) -> tuple[str, ...]:
        """The names of the metrics whose intervals can't be believed."""
        return tuple(name for name, figure in self.figures().items() if figure.unreliable)

    def figures(self) -> dict[str, Estimate]:
        """Return every metric by name, including those of your own mechanisms."""
        return {name: getattr(self, name) for name in FIGURES} | dict(self.own)

    def record(self) -> dict[str, Any]:
        """Return a flat dict of the counts, the config, and each metric with `_low` and `_high`."""
        row = {name: getattr(self, name) for name in COUNTS}
        for name, (mean, low, high) in self.figures().items():
            row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
        row |= {"rare_events": self.rare_events, "unreliable": " ".join(self.unreliable)}
        fields = self.config.model_dump(mode="json").items()  # `reward` is also a field
        return row | {f"{name}_kind" if name in row else name: value for name, value in fields}

    def records(self) -> list[dict[str, Any]]:
        """Return `record()` in a list, for `pandas.DataFrame(result.records())`."""
        return [self.record()]

    def cell(self, figure: str) -> str:
        """Return the metric named `figure` as a table shows it, or "" if this run has none."""
        return with_interval(getattr(self, figure)) if figure in self.figures() else ""

    @property
    def caption(self) -> str:
        """The line under a table: the network, and how it was measured."""
        network = f"{network_name(self.config)} ({network_sizes(self.config)})"
        return ". ".join(filter(None, [network, self.caveat, self.method]))

    @property
    def method(self) -> str:
        """A line on how the result was measured, and on what a mark means if there is one."""
        method = f"{self.slots:,} slots, seed {self.seed}, 95% intervals"
        return f"{method}. {MARK_MEANS}" if self.unreliable else method

    def _repr_html_(self) -> str:
        return self._table().html()

    def difference(self, other: "Result", figure: str = "reward") -> Estimate:
        """Return this result's metric minus another's, with an interval that pairs their runs.

        Args:
            other: A result with the same seed, slots, replicas and warm-up, as `compare` gives.
            figure: The name of the metric, such as "reward", "ber" or "delay".
        """
        figure = choice("metric for pairing", figure, statistics_of(self.config, self.totals))
        mine, theirs = paired_samples([self, other], figure)
        change = mine.minus(theirs).symmetric()
        if figure not in self.unreliable + other.unreliable:
            return change
        return Unreliable(*change) if self._is_same_run(other) else change.marked()

    def _is_same_run(self, other: "Result") -> bool:
        pairs = ((self.totals[key], other.totals.get(key, ())) for key in self.totals)
        return not (self.runs or other.runs) and all(np.array_equal(*pair) for pair in pairs)

    def gap_closed(self, baseline: "Result", optimum: "Result | Estimate") -> Estimate:
        """Return the share of the optimum's gain in reward that this result reaches.

        It is 0 at the baseline's reward and 1 at the optimum's. If those two may be equal, the
        share is unreliable and has no interval.

        Args:
            baseline: The baseline's result on the same network and channels, as `compare` gives.
            optimum: The optimum's result on the same network and channels, or else the upper
                bound that `baselines.ceiling` gives for this network.
        """
        runs = [self, baseline] if isinstance(optimum, Estimate) else [self, baseline, optimum]
        for other in runs:
            if not isinstance(other, Result):
                raise ValueError(f"gap_closed takes the results of evaluate, not {other!r}")
            if fields := differing_fields(self.config, other.config):
                raise ValueError(
                    f"gap_closed needs results on one network, and these differ in "
                    f"{', '.join(fields)}. To compare networks, use difference"
                )
        samples = paired_samples(runs, "reward")
        is_doubted = any(run.reward.unreliable for run in runs)
        if isinstance(optimum, Estimate):  # it was measured apart
            mean, low, high = optimum
            constant = np.full_like(samples[0].without, mean)
            samples.append(Jackknife(mean, constant, max(high - mean, mean - low)))
            is_doubted |= optimum.unreliable
        share = share_between(*samples).marked(is_doubted)
        if share.low > 1.001:
            warnings.warn(f"this run beats the optimum, with {share} of its gain", stacklevel=2)
        return share

    def chance_to_beat(self, other: "Result", figure: str = "reward") -> float:
        """Return the probability that a training run of this method scores above one of another.

        A tie counts as a half. A run that gives no value, as when it delivers nothing, counts as
        the highest.

        Args:
            other: The other method's result, from `over_seeds` or of a single run.
            figure: The name of the metric. A higher value wins, even for "ber" or "delay".
        """
        name = choice("figure", figure, self.figures())
        means = ([getattr(run, name).mean for run in x.runs or [x]] for x in (self, other))
        mine, theirs = (np.where(np.isnan(each), np.inf, each) for each in means)
        return float((mine[:, None] > theirs).mean() + (mine[:, None] == theirs).mean() / 2)

    def _sample(self, figure: str) -> Jackknife:
        """The ends of a run must not pay, so a reward is charged for any change in the backlog."""
        totals = dict(self.totals)
        if figure == "reward" and backlog_changed(totals):
            totals["reward"] = totals["reward"] - end_charges(totals)
            warnings.warn(
                "a run's backlog differs between its two ends, and its reward is charged for that",
                stacklevel=5,
            )
        statistics = statistics_of(self.config, totals)
        return Jackknife.of(statistics[choice("metric for pairing", figure, statistics)], totals)


def paired_samples(runs: Sequence[Result], figure: str) -> list[Jackknife]:
    """Samples of a metric that can be subtracted from each other.

    Runs of one shape are paired by their replicas. Where `evaluate` lengthened some and not others,
    their errors are taken as independent, which gives a wider interval.
    """
    samples = [run._sample(figure) for run in runs]
    for name in ("seed", "replicas", "slots", "warmup"):  # slots are rounded for each replica
        if len(values := {getattr(run, name) for run in runs}) > 1:
            if name == "seed" or not any(run.extended for run in runs):
                raise ValueError(
                    f"paired runs need the same {name}, and these have {sorted(values)}: give "
                    "them the same, or use relay_env.compare"
                )
            return [sample.unpaired() for sample in samples]
    if len({len(sample.without) for sample in samples}) > 1:
        return [sample.unpaired() for sample in samples]
    return samples


FIGURES = tuple(name for name, kind in Result.__annotations__.items() if kind is Estimate)

# The columns that records, CSV files and reports have beside the metrics and the config's fields.
_OTHER_COLUMNS = {
    *("policy", "network", "sweep", "key", "run", "format", "knob", "agent", "computed"),
    *("ceiling", "gap_closed", "predicted_reward", "diversity", "direct_share", "reward_kind"),
    *("reward_difference", "ber_difference", "delay_difference"),
}


def check_metric_names(names: Collection[str]) -> None:
    """Refuse a mechanism's metric that would take the place of another attribute or column."""
    taken = {*dir(Result), *Result.__annotations__, *_OTHER_COLUMNS}
    taken |= {f"{name}_{end}" for name in (*taken, *names) for end in ("low", "high")}
    for name in taken.intersection(names):
        raise ValueError(f"a mechanism's metric is called {name!r}, and a Result has that already")
