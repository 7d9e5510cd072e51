"""The strongest distributed baseline of a network."""

from baselines.timers.base import TimerScheme
from baselines.timers.planned import PlannedTimers
from baselines.timers.published import InverseTimers, OptimalTimers
from baselines.timers.ranked import RankedTimers
from baselines.tuning import validation_reward
from relay_env.config_cache import cached
from relay_env.measure.team import minislots_of
from relay_env.scenarios import ConfigLike, core_config


def best_timers(config: ConfigLike, minislots: int | None = None) -> TimerScheme:
    """The strongest baseline for relays that contend by timers.

    That is `PlannedTimers` where it holds. Elsewhere it is the best of `RankedTimers` and the two
    published schemes on validation channels.

    Args:
        config: The network: a `Config`, an id or an environment.
        minislots: The number of timer values. By default it is the environment's, or else 4.
    """
    minislots, config = minislots_of(config, minislots), core_config(config)
    if PlannedTimers.applies_to(config, minislots):
        return PlannedTimers(config, minislots)
    schemes = [kind(config, minislots) for kind in (RankedTimers, OptimalTimers, InverseTimers)]

    def best() -> int:
        rewards = [validation_reward(scheme, config, 100_000) for scheme in schemes]
        return rewards.index(max(rewards))

    name = f"best timers for {minislots} mini-slots"
    return schemes[int(cached(name, config.replace(observation="csi"), best))]
