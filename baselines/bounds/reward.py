"""`ceiling`: a reward per slot that no scheduler can beat. docs/ceilings.md has the arguments."""

import contextlib
from collections.abc import Callable
from typing import Any

from baselines.bounds import flows, queues, records
from baselines.optimum.levels import TooManyStatesError
from baselines.optimum.optimal import Optimal
from baselines.optimum.values import NoOptimumError
from baselines.replay import NEEDS, REWARDS
from relay_env import Config, Estimate
from relay_env.network.doubts import warn_of_doubts
from relay_env.network.mechanism import Assumption, built_in, in_the_way, mechanisms_of
from relay_env.network.remembered import cached
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.validation import choice

_STAGES = 4


class NoCeilingError(ValueError):
    """Nothing can be proved about this config's reward."""


def ceiling(config: ConfigLike, knows: str = "rewards", progress: bool | None = None) -> Estimate:
    """The optimum where there is one, and otherwise the least of our upper bounds.

    It covers a scheduler that `knows` its past "rewards" and `info`. Under late CSI those reveal
    fresher channels, so the bound for one that reads its "observations" alone is tighter.
    """
    config = as_config(config)
    warn_of_doubts(config)
    task = _relaxed(config, choice("knows", knows, ["rewards", "observations"]) == "rewards")
    with progress_bar(
        "ceiling", _STAGES, is_watched() if progress is None else progress
    ) as advance:
        with contextlib.suppress(NoOptimumError):
            return Optimal(task).predicted_reward
        advance(1)
        return Estimate(
            *cached("ceiling", task, lambda: [*map(float, _least_bound(task, advance))])
        )


def _relaxed(config: Config, reads_rewards: bool) -> Config:
    """A network on which every scheduler of this one earns at least as much."""
    of_the_user = mechanisms_of(config)[len(built_in(config)) :]
    pairs = zip(config.mechanisms, of_the_user, strict=True)
    kept = tuple(call for call, mechanism in pairs if Assumption.HINDERS not in mechanism.kept())
    fields: dict[str, Any] = {"observation": "full", "pilots": "all", "mechanisms": kept}
    if reads_rewards:
        fields["feedback_delay"] = min(config.feedback_delay, 1)
    if config.late == "keep" and config.reward != "goodput":
        fields |= {"deadline": None, "late": "drop"}
    return config.replace(**fields)


def _least_bound(config: Config, advance: Callable[[int], Any]) -> Estimate:
    if config.reward not in (*REWARDS, "backlog"):
        raise NoCeilingError(f"no ceiling: nothing bounds the reward {config.reward}")
    # The other bounds let a scheduler do all that a mask or a failed hop could make it do.
    if reason := in_the_way(config.replace(**_NO_TRAFFIC), [Assumption.CHARGES]):
        raise NoCeilingError(f"no ceiling: {reason}")
    if queues.fits(config):
        with contextlib.suppress(TooManyStatesError):
            return queues.exact(config)
    if config.reward == "backlog":
        return queues.pooled(config)
    found = [flows.bound(config)] if flows.fits(config) or in_the_way(config, NEEDS) else []
    if config.late == "keep":
        config = config.replace(deadline=None, late="drop")
    if not (in_the_way(config, NEEDS) or flows.fits(config)):
        found += records.upper_bounds(config, advance).values()
    return min(found)


_NO_TRAFFIC = {"arrival_rate": None, "queue_size": 8, "loss_weight": 0, "reward": "ber"}
