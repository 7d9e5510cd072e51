"""`ceiling`: a reward per slot that no scheduler can beat. docs/ceilings.md has the arguments."""

import contextlib
from collections.abc import Callable
from typing import Any

from baselines.bounds import flows, queues, records, schedules
from baselines.solver.optimal import Optimal
from baselines.solver.states import NoOptimumError
from relay_env import Config, Estimate
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.interface.assumptions import Assumption, kept_by, why_unsupported
from relay_env.kernels.argmax import best_valid
from relay_env.mechanisms import Deadline
from relay_env.network.hop_rewards import REWARDS, reward_of
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.sampling.promises import check_promises
from relay_env.sampling.task import check_network
from relay_env.scenarios import ConfigLike, as_config
from relay_env.simulator import Simulator
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.validation import choice

_STAGES, _TRIAL_SLOTS = 4, 64
_OF_A_RECORD = [
    Assumption[name] for name in ("BUFFERS", "MASKS", "HOPS", "CSI", "CHARGES", "PACKETS")
]


class NoCeilingError(ValueError):
    """Raised by `ceiling` if no upper bound on this network's reward can be proved."""


def ceiling(config: ConfigLike, knows: str = "rewards", progress: bool | None = None) -> Estimate:
    """Return an upper bound on the mean reward per slot of any scheduler.

    It is the optimum's reward where `Optimal` covers the network, and otherwise the least of our
    upper bounds, which may be loose.

    Args:
        config: The network: a `Config`, an id or an environment.
        knows: What the scheduler may use. "rewards" covers one that also knows its past rewards and
            `info`. Under outdated CSI those reveal fresher channels, so the bound for one that
            reads its "observations" alone is tighter.
        progress: Whether to show a progress bar. By default it shows on a terminal and in a
            notebook.

    Returns:
        The bound, with a 95% interval for the sampling of the channels.

    Raises:
        NoCeilingError: If no bound covers the network. The message gives the reason.

    Examples:
        >>> bound = baselines.ceiling("MWMaxLinkDelay-v0")
        >>> mean, low, high = bound
    """
    config = as_config(config)
    check_network(config)
    check_promises(config)
    task = _relaxed(config, choice("knows", knows, ["rewards", "observations"]) == "rewards")
    with progress_bar(
        "ceiling", _STAGES, is_watched() if progress is None else progress
    ) as advance:
        with contextlib.suppress(NoOptimumError):
            return Optimal(config).predicted_reward
        try:
            return Optimal(task).predicted_reward
        except NoOptimumError as refusal:
            if reason := _why_no_bound(task):
                raise NoCeilingError(f"no bound: {reason}. There is also {refusal}") from None
        advance(1)
        return Estimate(
            *cached("ceiling", task, lambda: [*map(float, _least_bound(task, advance))])
        )


def _relaxed(config: Config, reads_rewards: bool) -> Config:
    """A network on which every scheduler of this one earns at least as much."""
    # Under a broadcast code, the feedback also picks the partner relay, which no scheduler can do.
    if config.broadcast == "single" or not config.declared.has_feedback:
        config = config.keeping(lambda each: Assumption.HINDERS not in kept_by(each))
    if not reward_of(config).counts_packets:
        config = _without_soft_deadline(config)
    if reads_rewards:  # they reveal the channels of the last slot
        config = config.replace(feedback_delay=min(config.feedback_delay, 1))
    return config.replace(observation="full")


def _without_soft_deadline(config: Config) -> Config:
    """A late group that stays only loses what it would have earned."""
    return config.keeping(
        lambda each: not (each.recipe.kind is Deadline and each.declaration.marks_late)
    )


def _why_no_bound(config: Config) -> str | None:
    """The bounds let a scheduler do all that a mask or a failed hop could make it do."""
    reward = REWARDS.get(config.reward)
    if not reward or not (reward.rests_on_rare_slots or reward.ranks_by_rate or reward.by_success):
        return f"nothing bounds the reward {config.reward}"
    if reason := why_unsupported(config, [Assumption.CHARGES], queues.MODELLED):
        return reason
    if config.declared.costs.min() < 0:
        return "it does not cover an axis with a negative cost"
    if config.declared.moves_several and _counts_in_whole_numbers(config):
        return "it does not cover a mechanism whose counts() gives whole numbers"
    return None


def _counts_in_whole_numbers(config: Config) -> bool:
    """No declaration says so, but a few slots show it."""
    simulator = Simulator(config, 2, reads=(), bits=False)
    batch = simulator.reset(Episode(replica_keys(0, 2), Domain.CALIBRATION))
    while simulator.slot < _TRIAL_SLOTS and not simulator.exhausted:
        batch = simulator.step(best_valid(batch["distance"], batch["action_mask"]))[0]
    return simulator.hooks.has_met_whole_numbers


def _least_bound(config: Config, advance: Callable[[int], Any]) -> Estimate:
    if queues.fits(config):
        with contextlib.suppress(NoOptimumError):  # there are too many states
            return queues.exact(config)
    if config.reward == "backlog":
        has_memory = why_channels_have_memory(config) and schedules.fits(config)
        return min([queues.pooled(config), *([schedules.bound(config)] if has_memory else [])])
    bounds = []
    is_soft = config.declared.marks_late
    if is_soft or flows.fits(config) or why_unsupported(config, _OF_A_RECORD, records.MODELLED):
        bounds.append(flows.bound(config))
    config = _without_soft_deadline(config)
    if not (flows.fits(config) or why_unsupported(config, _OF_A_RECORD, records.MODELLED)):
        bounds += records.upper_bounds(config, advance).values()
    return min(bounds)
