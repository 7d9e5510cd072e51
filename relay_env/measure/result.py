"""The figures of merit of a run, and paired comparisons between runs."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from relay_env.config import Config
from relay_env.measure.ends import end_charges, unsettled
from relay_env.measure.intervals import (
    MARK_MEANS,
    Estimate,
    Jackknife,
    Statistic,
    Totals,
    with_interval,
)
from relay_env.measure.reliability import unreliable_figures
from relay_env.measure.tally import DELAY_BINS, OWN, WEIGHT
from relay_env.measure.units import UNITS
from relay_env.network.mechanism import hops_can_fail
from relay_env.network.simulator import network_of
from relay_env.scenarios import network_name, network_sizes
from relay_env.support.arrays import FloatArray
from relay_env.support.descriptions import described
from relay_env.support.display import html_table, text_table
from relay_env.support.validation import choice, unknown

COUNTS = "seed", "slots", "replicas", "warmup", "bits", "bit_errors"
_COLUMNS = "metric", "value", "unit"
_NEVER, _NOMINAL = Estimate(0.0, 0.0, 0.0), Estimate(1.0, 1.0, 1.0)
_OF_ARRIVALS = "latency", "latency_p99", "loss_rate"
_OF_LINKS = {"ber", "per", "ber_bound", "pep"}  # these hardly feel the start
_UNDEFINED = Estimate(math.nan, math.nan, math.nan)
_NO_EVENTS = -math.log(0.025)  # the upper end of a Poisson interval for a count of zero


class ClusterResult(NamedTuple):
    ber: Estimate
    per: Estimate
    throughput: Estimate
    delay: Estimate  # of the groups delivered
    share: Estimate  # of all groups delivered


@described
@dataclass(frozen=True)
class Result:
    """What `evaluate` measured. It prints as a table.

    Each metric is an `Estimate`, with a `mean` and the `low` and `high` ends of a 95% interval.
    `float(result.ber)` and `f"{result.ber:.2e}"` give the mean.
    """

    config: Config = field(repr=False)
    """The network that was measured."""
    seed: int
    """The seed of the channels, the data and the noise."""
    slots: int
    """The slots that were measured, over all replicas."""
    replicas: int
    """The independent runs of the network that shared those slots."""
    warmup: int
    """The slots that each replica played before it was measured."""
    bits: int
    """The bits that were delivered, in both directions."""
    bit_errors: int
    """The wrong bits among them."""
    ber: Estimate
    """The bit error rate, counted end to end on the delivered packets."""
    per: Estimate
    """The packet error rate, counted end to end."""
    pep: Estimate
    """The paper's two-hop pairwise error probability, averaged over the links that were used."""
    sum_rate: Estimate
    """The mean over slots of ½·log2 det(I + g²HHᴴ), in bit/s/Hz. A broadcast adds both users'
    rates."""
    ber_bound: Estimate
    """A bound on `ber` that counts no bits: the mean per-hop BER bound of the multiple-access
    slots plus that of the broadcast slots."""
    delay: Estimate
    """The mean slots that a group (a block of M packets) spends at the relays."""
    delay_p99: Estimate
    """The 99th percentile of that delay over the delivered groups, in slots."""
    backlog: Estimate
    """The mean number of groups at the relays and in the users' queues."""
    parked: Estimate
    """The groups in a network at the end that waited through the whole measurement."""
    drop_rate: Estimate
    """The share of groups that were dropped at their deadline."""
    throughput: Estimate
    """The error-free packets delivered on time, per slot."""
    fairness: Estimate
    """Jain's index of the groups delivered to each cluster, from 1/Z to 1."""
    ma_share: Estimate
    """The share of slots in which a relay received a group."""
    invalid_share: Estimate
    """The share of slots in which the policy took a masked action."""
    reward: Estimate
    """The mean reward per slot, in its physical scale."""
    clusters: tuple[ClusterResult, ...] = field(repr=False)
    """The BER, PER, throughput, delay and share of the deliveries of each cluster."""
    totals: Totals = field(repr=False, compare=False)
    """Each replica's sums, from which paired differences are computed."""
    # Release 0.1 had neither outages nor power levels, so the defaults are right for its pickles.
    outage: Estimate = _NEVER
    """The share of slots whose hop failed and moved nothing."""
    energy: Estimate = _NOMINAL
    """The mean transmit energy of a slot, linear, relative to `snr_db`."""
    rare_events: bool = False
    """Whether the error rates were estimated by importance sampling."""
    latency: Estimate = _UNDEFINED
    """The mean slots from a group's arrival to its delivery. It needs an `arrival_rate`."""
    latency_p99: Estimate = _UNDEFINED
    """The 99th percentile of that latency, in slots."""
    loss_rate: Estimate = _UNDEFINED
    """The share of arrivals that met a full queue."""
    runs: tuple["Result", ...] = field(default=(), repr=False)
    """The results of each training seed, if this one joins several."""
    own: tuple[tuple[str, Estimate], ...] = ()
    """The metrics of your own mechanisms, which are attributes too."""

    def __getattr__(self, name: str) -> Estimate:
        if name not in (own := dict(self.own)):
            raise AttributeError(unknown("figure", name, [*FIGURES, *own]))
        return own[name]

    def __str__(self) -> str:
        return text_table(self.caption, _COLUMNS, self._rows())

    def _rows(self) -> list[list[str]]:
        figures = self.figures().items()
        shown = {*FIGURES} - {*_OF_ARRIVALS * (self.config.arrival_rate is None)} | {
            *dict(self.own)
        }
        return [
            [name, with_interval(value), UNITS.get(name, "")]
            for name, value in figures
            if name in shown
        ]

    @property
    def unreliable(self) -> tuple[str, ...]:
        """The figures whose intervals can't be believed."""
        return tuple(name for name, figure in self.figures().items() if figure.unreliable)

    def figures(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in FIGURES} | dict(self.own)

    def record(self) -> dict[str, Any]:
        """One flat row: the counts, each figure with its `_low` and `_high`, and the config."""
        row = {name: getattr(self, name) for name in COUNTS}
        for name, (mean, low, high) in self.figures().items():
            row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
        row |= {"rare_events": self.rare_events, "unreliable": " ".join(self.unreliable)}
        fields = self.config.model_dump(mode="json").items()  # `reward` is also a field
        return row | {f"{name}_kind" if name in row else name: value for name, value in fields}

    def records(self) -> list[dict[str, Any]]:
        """For `pandas.DataFrame(result.records())`."""
        return [self.record()]

    def cell(self, figure: str) -> str:
        """A figure as a table shows it."""
        return with_interval(getattr(self, figure))

    @property
    def caption(self) -> str:
        """The line under a table: the network, and how it was measured."""
        return f"{network_name(self.config)} ({network_sizes(self.config)}). {self.method}"

    @property
    def method(self) -> str:
        """How it was measured, and what a mark means if there is one."""
        method = f"{self.slots:,} slots, seed {self.seed}, 95% intervals"
        return f"{method}. {MARK_MEANS}" if self.unreliable else method

    def _repr_html_(self) -> str:
        return html_table(self.caption, _COLUMNS, self._rows())

    def difference(self, other: "Result", figure: str = "reward") -> Estimate:
        """This figure minus `other`'s, with an interval that pairs the replicas."""
        figure = choice("figure for pairing", figure, _statistics(self.config, self.totals))
        return (
            self._minus(other, figure)
            .symmetric()
            .marked(figure in self.unreliable + other.unreliable)
        )

    def gap_closed(self, baseline: "Result", optimum: "Result") -> Estimate:
        """The share of the reward from `baseline` up to `optimum` that this run gains."""
        gap = optimum._minus(baseline, "reward")
        doubt = any(run.reward.unreliable for run in (self, baseline, optimum))
        share = self._minus(baseline, "reward").over(gap).symmetric().marked(doubt)
        if share.low > 1.001:
            warnings.warn(f"this run closes {share} of the gap: it beats its ceiling", stacklevel=2)
        return share

    def chance_to_beat(self, other: "Result", figure: str = "reward") -> float:
        """That one of this method's runs has a higher `figure` than one of `other`'s."""
        name = choice("figure", figure, self.figures())
        mine, theirs = ([getattr(r, name).mean for r in x.runs or [x]] for x in (self, other))
        return float(np.sign(np.subtract.outer(mine, theirs)).mean() + 1) / 2

    def _minus(self, other: "Result", figure: str) -> Jackknife:
        for name in ("seed", "slots", "replicas", "warmup"):
            if getattr(self, name) != getattr(other, name):
                raise ValueError(f"paired runs need the same {name}: use relay_env.compare")
        mine, theirs = (run._sample(figure) for run in (self, other))
        return mine.minus(theirs)

    def _sample(self, figure: str) -> Jackknife:
        """The ends of a run must not pay, so a reward is charged for any change in the backlog."""
        totals = dict(self.totals)
        if figure == "reward" and unsettled(totals):
            totals["reward"] = totals["reward"] - end_charges(totals)
            warnings.warn(
                "a run's backlog differs between its two ends, and its reward is charged for that",
                stacklevel=5,
            )
        return Jackknife.of(_statistics(self.config, totals)[figure], totals)


FIGURES = tuple(name for name, kind in Result.__annotations__.items() if kind is Estimate)


def _on_time(t: Totals) -> FloatArray:
    return np.asarray(t["packets"] - t["packet_errors"] - t.get("late", 0))


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.asarray(top / bottom)


def _statistics(config: Config, totals: Totals) -> dict[str, Statistic]:
    drops = config.deadline and config.late == "drop"

    def per_slot(name: str) -> Statistic:
        return lambda t: _ratio(t[name], t["slots"])

    def delay(t: Totals) -> FloatArray:
        # Little's law counts the wait of groups still stored, which delivered delays would hide.
        # A deadline leaves none stored for long, and the wait of dropped groups is no delay.
        delays = t["delay"].sum(-1) if drops else t["stored"] - t["preloaded"]
        return _ratio(delays, t["groups"].sum(-1))

    def latency(t: Totals) -> FloatArray:
        waits = t["latency"] if drops else t["queued"] + t["stored"] - t["preloaded"]
        return _ratio(waits, t["groups"].sum(-1))

    def own(name: str) -> Statistic:
        return lambda t: _ratio(t[OWN + name], t[WEIGHT + name])

    more = {key[len(OWN) :]: own(key[len(OWN) :]) for key in totals if key.startswith(OWN)}
    for name in more.keys() & {*dir(Result), *Result.__annotations__}:
        raise ValueError(f"a mechanism's figure is called {name!r}, and a Result has that already")
    if config.arrival_rate is not None:
        more |= {"latency": latency, "loss_rate": lambda t: _ratio(t["lost"], t["arrived"])}
    return more | {
        "ber": lambda t: _ratio(t["bit_errors"].sum(-1), t["packets"].sum(-1) * config.packet_bits),
        "per": lambda t: _ratio(t["packet_errors"].sum(-1), t["packets"].sum(-1)),
        "pep": lambda t: _ratio(t["pep"], t["ma_slots"] + t["bc_slots"]),
        "sum_rate": per_slot("rate"),
        "ber_bound": lambda t: t["ma_error"] / t["ma_slots"] + t["bc_error"] / t["bc_slots"],
        "delay": delay,
        "backlog": lambda t: _ratio(t["stored"] + t.get("queued", 0), t["slots"]),
        "parked": lambda t: _ratio(t["parked"], t["replicas"]),
        "drop_rate": lambda t: _ratio(t["dropped"], t["dropped"] + t["groups"].sum(-1)),
        "throughput": lambda t: _ratio(_on_time(t).sum(-1), t["slots"]),
        "fairness": lambda t: (
            t["groups"].sum(-1) ** 2 / (t["groups"] ** 2).sum(-1) / config.clusters
        ),
        "ma_share": per_slot("ma_slots"),
        "invalid_share": per_slot("invalid_action"),
        "reward": per_slot("reward"),
        "outage": per_slot("outage"),
        "energy": per_slot("energy"),
    }


def _counted(errors: FloatArray, trials: FloatArray, burst: int) -> Estimate:
    """An error rate. With no error, the upper limit allows for `burst` errors at a time."""
    if trials.sum() and not errors.sum():
        return Estimate(0.0, 0.0, min(float(_NO_EVENTS * burst / trials.sum()), 1.0))
    return Jackknife.of(lambda t: t["top"] / t["all"], {"top": errors, "all": trials}).skewed()


def _error_rates(config: Config, totals: Totals, clusters: slice, bound: float) -> list[Estimate]:
    """BER and PER. With no error counted, the upper limits are at least what `bound` implies."""
    packets, burst = totals["packets"][:, clusters].sum(1), config.users * config.antennas
    if network_of(config).clean:
        return [_NEVER, _NEVER]
    ber = _counted(totals["bit_errors"][:, clusters].sum(1), packets * config.packet_bits, burst)
    per = _counted(totals["packet_errors"][:, clusters].sum(1), packets, burst)
    if ber.mean == 0:
        ber = ber._replace(high=min(max(ber.high, bound), 1.0))
        per = per._replace(high=min(max(per.high, bound * config.packet_bits), 1.0))
    return [ber, per]


def _percentile(delays: FloatArray, share: float) -> Estimate:
    """Woodruff's interval: that of the distribution function at the quantile, read backwards."""
    if not delays.any():
        return _UNDEFINED
    below = delays.cumsum(axis=1)
    distribution = below.sum(0) / below[:, -1].sum()
    at = np.searchsorted(distribution, share)
    pooled = {"below": below[:, at], "all": below[:, -1]}
    half = Jackknife.of(lambda t: t["below"] / t["all"], pooled).half_width()
    ends = np.searchsorted(distribution, np.clip([share, share - half, share + half], 1e-12, 1))
    return Estimate(*map(float, DELAY_BINS[ends]))


def _cluster(config: Config, totals: Totals, index: int) -> ClusterResult:
    own = {name: totals[name][:, index] for name in ("delay", "groups")}
    own["good"] = _on_time(totals)[:, index]
    own |= {"slots": totals["slots"], "all": totals["groups"].sum(1)}
    statistics: list[Statistic] = [
        lambda t: t["good"] / t["slots"],
        lambda t: t["delay"] / t["groups"],
        lambda t: t["groups"] / t["all"],
    ]
    rates = _error_rates(config, totals, slice(index, index + 1), 0.0)
    return ClusterResult(*rates, *(Jackknife.of(s, own).symmetric(0) for s in statistics))


def summarise(
    config: Config, seed: int, warmup: int, totals: Totals, rare_events: bool = False
) -> Result:
    """The result of a run, from each replica's sums."""
    delays, totals = totals["delays"], {key: totals[key] for key in totals if key != "delays"}
    figures: dict[str, Any] = {"delay_p99": _percentile(delays[:, 0], 0.99)}
    if config.arrival_rate is not None:
        figures["latency_p99"] = _percentile(delays[:, 1], 0.99)
    for name, statistic in _statistics(config, totals).items():
        sample = Jackknife.of(statistic, totals)
        if name in ("pep", "ber_bound", "drop_rate", "outage"):
            figures[name] = sample.skewed()
        else:
            most = 1 if name in ("fairness", "ma_share", "invalid_share") else np.inf
            figures[name] = sample.symmetric(
                0 if name in FIGURES and name != "reward" else -np.inf, most
            )
    if hops_can_fail(config) and not figures["outage"].mean:
        figures["outage"] = _counted(totals["outage"], totals["slots"], 1)
    if "loss_rate" in figures:
        figures["loss_rate"] = _counted(totals["lost"], totals["arrived"], 1)
    bound = float(np.nan_to_num(figures["ber_bound"].high))
    figures["ber"], figures["per"] = _error_rates(config, totals, slice(None), bound)
    doubted = unreliable_figures(config, totals, figures, rare_events)
    if unsettled(totals):
        doubted |= {name for name, (_, low, high) in figures.items() if low < high} - _OF_LINKS
    figures = {name: figure.marked(name in doubted) for name, figure in figures.items()}
    figures["own"] = tuple((name, figures.pop(name)) for name in [*figures] if name not in FIGURES)
    return Result(
        rare_events=rare_events,
        config=config,
        seed=seed,
        slots=int(totals["slots"].sum()),
        replicas=len(delays),
        warmup=warmup,
        bits=int(totals["packets"].sum()) * config.packet_bits,
        bit_errors=int(totals["bit_errors"].sum()),
        clusters=tuple(_cluster(config, totals, index) for index in range(config.clusters)),
        totals=totals,
        **figures,
    )
