"""A ceiling in physical units, and the mark of a score that beats one."""

import warnings

import numpy as np

from relay_env import Config, Estimate
from relay_env.mechanisms.traffic import arrival_rates
from relay_env.network.mechanism import acting_mechanisms, hops_can_fail

ABOVE = "‡"
ABOVE_MEANS = f"{ABOVE} above its ceiling: a chance result, a gain from the run's ends, or a fault"


def physical(config: Config, reward: Estimate) -> dict[str, Estimate]:
    """The figures that a ceiling on the reward also bounds."""
    found, (mean, low, high) = {"reward": reward}, reward
    if (
        config.delay_weight
        or config.fairness_weight
        or config.energy_weight
        or acting_mechanisms(config)
    ):
        return found
    load = float(arrival_rates(config).sum())
    if config.reward == "backlog" and load:  # of a scheduler that loses nothing
        found["latency"] = Estimate(-mean / load, -high / load, -low / load)
    elif config.reward in ("goodput", "sum_rate") and not config.loss_weight:
        found["throughput" if config.reward == "goodput" else "sum_rate"] = reward
    elif config.reward == "outage":
        found["outage"] = Estimate(-mean, -high, -low)
    elif config.reward == "ber" and not (
        hops_can_fail(config) or config.deadline or config.offers_idle
    ):
        found["ber_bound"] = Estimate(-2 * mean, -2 * high, -2 * low)
    return found


def mark(name: str, lead: Estimate) -> str:
    """For a score's `lead` over its ceiling."""
    if not lead.low > 0:
        return ""
    warnings.warn(f"{name} scores {lead} above its ceiling", stacklevel=2)
    return f" {ABOVE}"


def lead_over(reward: Estimate, bound: Estimate) -> Estimate:
    """Where the two were measured apart."""
    mean, half = (
        reward.mean - bound.mean,
        float(np.hypot(reward.mean - reward.low, bound.high - bound.mean)),
    )
    return Estimate(mean, mean - half, mean + half)
