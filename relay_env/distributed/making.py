"""`parallel_env` and `parallel_vector_env`."""

import importlib.util
from typing import TYPE_CHECKING, Any

from relay_env.config import Config
from relay_env.distributed.contention import MINISLOTS
from relay_env.distributed.vector import ParallelVectorEnv
from relay_env.scenarios import EPISODE_SLOTS, ConfigLike, as_config, compact_version, scenario

if TYPE_CHECKING:
    from relay_env.distributed.parallel import RelayParallelEnv

_OPTIONS = "render_mode", "threads", "autoreset_mode", "max_episode_steps"


def parallel_env(
    env_id: ConfigLike = "OneWayDistributed-v0",
    minislots: int = MINISLOTS,
    *,
    render_mode: str | None = None,
    max_cycles: int = EPISODE_SLOTS,
    **fields: Any,
) -> "RelayParallelEnv":
    """A PettingZoo `ParallelEnv` in which the relays contend for each slot by timers.

    Each of the agents `relay_0`, `relay_1`, … observes its own 2Z links, the buffers, the queues
    and how the last contention ended. Its action is `timer·2Z + mode·Z + cluster`, or the last one,
    which is silence. The single earliest timer plays its link. If several relays share it, they
    collide and the slot is lost. All agents get the network's reward.

    Args:
        env_id: An id with a single power level, or a `Config`.
        minislots: The number of timer values.
        render_mode: "ansi" or "rgb_array".
        max_cycles: The slots after which an episode is truncated.
        fields: `Config` fields to change, such as `relays=4`.

    Examples:
        >>> env = relay_env.parallel_env("OneWayDistributed-v0")
        >>> observations, infos = env.reset(seed=0)
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> observations, rewards, terminations, truncations, infos = env.step(actions)
    """
    config = _network(env_id, fields)
    options: dict[str, Any] = {"render_mode": render_mode, "max_episode_steps": -1}
    return as_pettingzoo(ParallelVectorEnv(1, config, minislots=minislots, **options), max_cycles)


def parallel_vector_env(
    env_id: ConfigLike = "OneWayDistributed-v0",
    num_envs: int = 1,
    minislots: int = MINISLOTS,
    **keywords: Any,
) -> ParallelVectorEnv:
    """`num_envs` copies of `parallel_env` in one batch of arrays, which is far quicker.

    Observations are [network, relay, value], actions [network, relay], and rewards [network].
    Network i under seed s equals a `parallel_env` under seed s + i.

    Args:
        env_id: An id with a single power level, or a `Config`.
        num_envs: The number of networks.
        minislots: The number of timer values.
        keywords: `Config` fields, and `render_mode`, `threads`, `autoreset_mode` or
            `max_episode_steps` as for `gym.make_vec`.
    """
    options = {name: keywords.pop(name) for name in _OPTIONS if name in keywords}
    return ParallelVectorEnv(num_envs, _network(env_id, keywords), minislots=minislots, **options)


def as_pettingzoo(network: ParallelVectorEnv, max_cycles: int | None) -> "RelayParallelEnv":
    """A batch of one network behind PettingZoo's interface."""
    if importlib.util.find_spec("pettingzoo") is None:
        raise ImportError(
            "this needs PettingZoo, from the `multiagent` extra: run "
            'pip install ".[multiagent]" in a clone of relay-env'
        )
    from relay_env.distributed.parallel import RelayParallelEnv

    return RelayParallelEnv(network, max_cycles)


def _network(env_id: ConfigLike, fields: dict[str, Any]) -> Config:
    if not isinstance(env_id, str):
        return as_config(env_id).replace(**fields)
    if compact_version(env_id := env_id.removeprefix("relay_env:")):
        raise ValueError(f"{env_id} is a compact view, which ranks all relays: use its full id")
    return scenario(env_id, **fields)
