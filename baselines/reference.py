"""`published`: the scheme that scores 0 on an environment."""

from baselines.scheduler import Scheduler
from baselines.schemes import published_scheme
from baselines.timers.published import OptimalTimers
from relay_env import Team
from relay_env.scenarios import DISTRIBUTED, ConfigLike, as_config


def published(env: ConfigLike) -> Scheduler | Team:
    """Return the published scheme of an environment, from which scores are measured.

    It is MW-Max-Link on the paper's network, and elsewhere the scheme of that system, such as
    Max-Ratio under an eavesdropper. For the id of an environment without a central scheduler it is
    `OptimalTimers`.

    Args:
        env: An id, a `Config`, an environment or a task of the benchmark.

    Examples:
        >>> scheme = baselines.published("OneWaySecrecy-v0")
        >>> result = relay_env.evaluate(scheme, "OneWaySecrecy-v0", slots=20_000)
    """
    if hasattr(env, "possible_agents") or (isinstance(env, str) and env.endswith(DISTRIBUTED)):
        return OptimalTimers(env)
    config = as_config(env)
    return published_scheme(config)[1](config)
