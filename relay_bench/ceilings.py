"""An upper bound in physical units, and the mark of a score that beats one."""

import warnings

import numpy as np

from baselines.bounds.chains import traffic_of
from relay_env import Config, Estimate
from relay_env.interface.assumptions import Assumption, Power, all_keep, why_unsupported
from relay_env.network.hop_rewards import reward_of

ABOVE = "‡"
ABOVE_MEANS = f"{ABOVE} above its upper bound, by sampling error, end effects or a fault"


def physical(config: Config, reward: Estimate) -> dict[str, Estimate]:
    """The metrics that an upper bound on the reward also limits."""
    bounds, (mean, low, high) = {"reward": reward}, reward
    declared, term = config.declared, reward_of(config)
    has_charges = config.delay_weight or declared.costs.any()
    if has_charges or why_unsupported(config, [Assumption.CHARGES], ["Traffic", *Power]):
        return bounds
    load = float(traffic_of(config)[0].sum())
    always_moves = not (declared.hops_can_fail or declared.drops or config.offers_idle)
    always_moves &= not config.has_direct_links
    if term.holding_cost and load:  # of a scheduler that loses nothing
        bounds["latency"] = Estimate(-mean / load, -high / load, -low / load)
    elif (term.counts_packets or term.ranks_by_rate) and all_keep(config, Assumption.CHARGES):
        bounds[term.metric] = reward
    elif config.has_joint_actions:  # the reward then counts hops, and those below count slots
        pass
    elif term.counts_outages:
        bounds["outage"] = Estimate(-mean, -high, -low)
    elif term.is_link_error and always_moves:
        bounds["ber_bound"] = Estimate(-2 * mean, -2 * high, -2 * low)
    return bounds


def mark(name: str, lead: Estimate) -> str:
    """For a score's `lead` over its upper bound."""
    if not lead.low > 0:
        return ""
    warnings.warn(f"{name} scores {lead} above its upper bound", stacklevel=2)
    return f" {ABOVE}"


def lead_over(reward: Estimate, bound: Estimate) -> Estimate:
    """Where the two were measured apart."""
    mean, half = (
        reward.mean - bound.mean,
        float(np.hypot(reward.mean - reward.low, bound.high - bound.mean)),
    )
    return Estimate(mean, mean - half, mean + half)
