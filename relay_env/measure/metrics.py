"""The metrics: how each follows from a run's sums, its unit, and its range."""

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.interface.combined import Declarations
from relay_env.measure.accumulator import OWN, WEIGHT
from relay_env.measure.intervals import Statistic, Totals
from relay_env.network.hop_rewards import REWARDS
from relay_env.support.arrays import FloatArray

UNITS = {
    "ber": "per bit",
    "per": "per packet",
    "pep": "probability",
    "sum_rate": "bit/s/Hz",
    "ber_bound": "per bit",
    "delay": "slots",
    "delay_p99": "slots",
    "backlog": "groups",
    "parked": "groups",
    "drop_rate": "share of groups",
    "throughput": "packets per slot",
    "fairness": "Jain's index",
    "ma_share": "share of slots",
    "invalid_share": "share of slots",
    "reward": "per slot",
    "outage": "share of slots",
    "energy": "relative to snr_db",
    "latency": "slots",
    "latency_p99": "slots",
    "loss_rate": "share of arrivals",
    "late_rate": "share of groups",
    "direct_share": "share of groups",
    "collision_share": "share of slots",
    "diversity": "decades per 10 dB",
}
_SHARES = {"ber", "per", "pep", "ber_bound", "drop_rate", "late_rate", "loss_rate", "outage"}
_SHARES |= {"ma_share", "invalid_share", "direct_share", "collision_share", "share"}


def unit_of(metric: str, config: CoreConfig | None = None) -> str:
    """That of one of ours, or the one that a mechanism of the network has declared."""
    declared = config.declared_without_import.metrics if config else {}
    return declared[metric].unit if metric in declared else UNITS.get(metric, "")


def with_unit(metric: str, config: CoreConfig | None = None) -> str:
    """A column's heading: "delay (slots)"."""
    unit = unit_of(metric, config)
    return f"{metric} ({unit})" if unit else metric


def declared_axis_label(metric: str, config: CoreConfig) -> dict[str, str]:
    """A plot's `ylabel` for a metric that a mechanism has declared, and otherwise nothing."""
    if (said := config.declared_without_import.metrics.get(metric)) is None:
        return {}
    label = said.label or metric
    return {"ylabel": f"{label} ({said.unit})" if said.unit else label}


def range_of(metric: str, config: CoreConfig) -> tuple[float, float]:
    """The values that a metric can take."""
    declared = config.declared_without_import
    if metric in declared.metrics:
        return declared.metrics[metric].low, declared.metrics[metric].high
    if metric == "fairness":
        return 1 / config.clusters, 1
    # A mechanism whose code is not at hand may send two hops in a slot, or scale the power.
    is_open = len(declared.joint) or declared is not config.declared_without_import
    if metric == "throughput":
        groups = config.depth if declared.moves_several else 1
        return 0, np.inf if is_open else config.users * config.antennas * groups
    if metric == "energy":
        return 0, np.inf if declared.has_gain or is_open else float(declared.energies.max())
    if metric == "reward":
        return -np.inf, 0 if _is_cost(config, declared) else np.inf
    if metric in _SHARES:
        return 0, 1
    return (0, np.inf) if metric in UNITS else (-np.inf, np.inf)


def _is_cost(config: CoreConfig, declared: Declarations) -> bool:
    """Whether no slot can earn more than 0."""
    reward = REWARDS.get(config.reward)
    if not (reward and (reward.is_error_rate or reward.holding_cost)) or declared.costs.min() < 0:
        return False
    if declared is not config.declared_without_import:  # some mechanisms are not at hand
        return False
    rewarding = (each for each in declared.checked if each.mechanism.defines("reward"))
    return all(each.declaration.only_charges for each in rewarding)


def on_time(t: Totals) -> FloatArray:
    return np.asarray(t["packets"] - t["packet_errors"] - t.get("late", 0))


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return np.asarray(top / bottom)


def statistics_of(config: CoreConfig, totals: Totals) -> dict[str, Statistic]:
    """Each metric as a function of sums over replicas. The percentiles are not among them."""
    drops = config.declared_without_import.drops or totals["dropped"].any()

    def per_slot(name: str) -> Statistic:
        return lambda t: _ratio(t[name], t["slots"])

    def delay(t: Totals) -> FloatArray:
        # Little's law counts the wait of groups still stored, which delivered delays would hide.
        # A deadline leaves none stored for long, and the wait of dropped groups is no delay.
        if drops:
            return _ratio(t["delay"].sum(-1), t["groups"].sum(-1))
        return _ratio(t["stored"] - t["preloaded"], t["groups"].sum(-1))

    def latency(t: Totals) -> FloatArray:
        if drops:
            return _ratio(t["latency"], t["groups"].sum(-1))
        return _ratio(t["queued"] + t["stored"] - t["preloaded"], t["groups"].sum(-1))

    def late_rate(t: Totals) -> FloatArray:
        missed = t["dropped"] + t.get("late_groups", 0)
        return _ratio(missed, t["dropped"] + t["groups"].sum(-1))

    def ber_bound(t: Totals) -> FloatArray:
        relayed = t["ma_error"] / t["ma_slots"] + t["bc_error"] / t["bc_slots"]
        if config.direct_gain_db is None:
            return np.asarray(relayed)
        errors = np.where(t["bc_slots"] > 0, t["bc_slots"] * relayed, 0) + t["direct_error"]
        return _ratio(errors, t["bc_slots"] + t["direct_slots"])

    def own(name: str) -> Statistic:
        return lambda t: _ratio(t[OWN + name], t[WEIGHT + name])

    more = {key[len(OWN) :]: own(key[len(OWN) :]) for key in totals if key.startswith(OWN)}
    more.setdefault("late_rate", late_rate)  # in a stored result it may be a mechanism's
    if config.declared_without_import.source_queue_size or np.any(totals.get("arrived", 0)):
        more |= {"latency": latency, "loss_rate": lambda t: _ratio(t["lost"], t["arrived"])}
    if config.direct_gain_db is not None:
        more["direct_share"] = lambda t: _ratio(t["direct_slots"], t["groups"].sum(-1))
    return more | {
        "ber": lambda t: _ratio(t["bit_errors"].sum(-1), t["packets"].sum(-1) * config.packet_bits),
        "per": lambda t: _ratio(t["packet_errors"].sum(-1), t["packets"].sum(-1)),
        "pep": lambda t: _ratio(t["pep"], t["ma_slots"] + t["bc_slots"] + t.get("direct_slots", 0)),
        "sum_rate": per_slot("rate"),
        "ber_bound": ber_bound,
        "delay": delay,
        "backlog": lambda t: _ratio(t["stored"] - t["preloaded"] + t.get("queued", 0), t["slots"]),
        "parked": lambda t: _ratio(t["parked"], t["replicas"]),
        "drop_rate": lambda t: _ratio(t["dropped"], t["dropped"] + t["groups"].sum(-1)),
        "throughput": lambda t: _ratio(on_time(t).sum(-1), t["slots"]),
        "fairness": lambda t: (
            t["groups"].sum(-1) ** 2 / (t["groups"] ** 2).sum(-1) / config.clusters
        ),
        "ma_share": per_slot("ma_slots"),
        "invalid_share": per_slot("invalid_action"),
        "reward": per_slot("reward"),
        "outage": per_slot("outage"),
        "energy": per_slot("energy"),
    }
