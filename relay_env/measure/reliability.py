"""Which figures of a run rest on too few slots for their intervals to be believed.

A sum Σx is carried by (Σx)²/Σx² slots. When those are few, the slots that the run missed tend to
matter more than those that it met: the mean is too low, and the interval too narrow.
"""

from collections.abc import Mapping

import numpy as np

from relay_env.channels.trace import replicas_are_alike
from relay_env.core_config import CoreConfig
from relay_env.measure.intervals import Estimate, Totals
from relay_env.network.hop_rewards import REWARDS

_ENOUGH = 100  # slots, for a mean of link figures
_ENOUGH_COUNTED = 20  # for counted events, whose interval is a Poisson one
_LEAST_COUNTED = 1e-9  # the noise is drawn in single precision, where its tails end near 1e-10
_UNSEEN = 100  # times the link terms seen: what the slots missed might add


def _carriers(total: float, squares: float) -> float:
    """A sum whose squares underflow is far beyond what plain slots can measure."""
    return (total / np.sqrt(squares)) ** 2 if squares > 1e-300 else 0.0


def unreliable_metrics(
    config: CoreConfig, totals: Totals, figures: Mapping[str, Estimate], weighted: bool
) -> set[str]:
    declared = config.declared
    sums = {name: float(values.sum()) for name, values in totals.items()}
    errors = sums["ma_error"] + sums["bc_error"] + sums.get("direct_error", 0)
    hops = sums["ma_slots"] + sums["bc_slots"] + sums.get("direct_slots", 0) + sums["outage"]
    thin = {
        "ber_bound": _carriers(errors, sums["error_squares"]) < _ENOUGH,
        "pep": _carriers(sums["pep"], sums["pep_squares"]) < _ENOUGH,
        "outage": weighted
        and declared.hops_can_fail
        and _carriers(sums["outage"], sums["outage_squares"]) < _ENOUGH,
    }
    if config.reward in REWARDS and REWARDS[config.reward].rests_on_rare_slots:
        few = _carriers(sums["earned"], sums["earned_squares"]) < _ENOUGH
        half_width = figures["reward"].high - figures["reward"].mean
        thin["reward"] = few and _UNSEEN * abs(sums["earned"]) / sums["slots"] >= half_width
    few_errors = _carriers(sums["bit_errors"], sums["count_squares"]) < _ENOUGH_COUNTED
    thin["ber"] = thin["per"] = few_errors and thin["ber_bound"]
    if figures["ber"].high < _LEAST_COUNTED:
        thin["ber"] = thin["per"] = True
    if declared.is_error_free:  # no error is possible, and with ideal packets no link has a figure
        thin["ber"] = thin["per"] = False
    if not declared.sends_bits or not hops:
        thin = {name: thin[name] for name in thin if name == "outage"}
    return {name for name, is_thin in thin.items() if is_thin and not np.isnan(figures[name].mean)}


def has_alike_replicas(config: CoreConfig, totals: Totals) -> bool:
    """Whether the replicas of a run on a trace met related channels, which no interval allows."""
    return config.trace is not None and replicas_are_alike(config, int(totals["slots"][0]))
