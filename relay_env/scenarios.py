"""The registered ids. An id's dynamics and reward never change; a change gets a new version."""

from collections.abc import Callable, Collection, Container, Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import gymnasium as gym

from relay_env import compact_v0
from relay_env.config import SHORTHANDS, Config
from relay_env.core_config import CoreConfig
from relay_env.support import plugins
from relay_env.support.display import short
from relay_env.support.validation import choice

EPISODE_SLOTS = 1000

OF_ID = "fields_of_id"  # the keyword under which an id passes its own fields to its environment
SCENARIOS: dict[str, dict[str, Any]] = {
    "MWMaxLink-v0": {},
    "TWMaxLink-v0": {"clusters": 1},
    "TWMaxMin-v0": {"clusters": 1, "initial_fill": 0.0, "coherence_slots": 2, "reciprocal": True},
    "MWMaxLinkDelay-v0": {"delay_weight": 1e-4},
    "MWMaxLinkImperfectCSI-v0": {"csi_beta": 0.5},
    "MWMaxLinkFading-v0": {"doppler": 0.03, "feedback_delay": 2},
    "MWMaxLinkUneven-v0": {"cluster_gain_db": (2.0, 1.0, 0.0, -1.0, -3.0), "fairness_weight": 0.01},
    "MWMaxLinkDeadline-v0": {"deadline": 8, "reward": "goodput", "initial_fill": 0.0},
    "MWMaxLinkPower-v0": {
        "power_levels_db": (-6.0, -3.0, -1.0, 0.0, 1.0, 3.0),
        "energy_weight": 3.5e-3,
    },
    "OneWayMaxLink-v0": {
        "clusters": 1,
        "relays": 3,
        "antennas": 1,
        "buffer_size": 3,
        "buffer_sharing": "relay",
        "snr_db": 10.0,
        "exchange": "one-way",
        "target_rate": 1.0,
        "reward": "outage",
    },
}
SCENARIOS["MWMaxLinkTraffic-v0"] = {
    "snr_db": 7.0,
    "arrival_rate": 0.08,
    "queue_size": 8,
    "retransmit": True,
    "reward": "backlog",
    "loss_weight": 20.0,
    "initial_fill": 0.0,
}
SCENARIOS["OneWayOnTime-v0"] = SCENARIOS["OneWayMaxLink-v0"] | {
    "relays": 10,
    "buffer_size": 10,
    "snr_db": 29.0,
    "target_rate": 4.0,
    "deadline": 6,
    "late": "keep",
    "packets": "ideal",
    "idle": True,
    "reward": "goodput",
    "initial_fill": 0.0,
}
SCENARIOS["MWMaxLinkOverheard-v0"] = SCENARIOS["MWMaxLinkTraffic-v0"] | {
    "arrival_rate": 0.06,
    "fading": "jakes",
    "doppler": 0.02,
    "pilots": "overheard",
}
_OUTAGE_MODEL = SCENARIOS["OneWayMaxLink-v0"] | {"packets": "ideal"}
SCENARIOS["OneWayDirect-v0"] = _OUTAGE_MODEL | {
    "snr_db": 6.0,
    "direct_gain_db": -3.0,
    "reward": "goodput",
}
SCENARIOS["OneWayUnderlay-v0"] = _OUTAGE_MODEL | {
    "snr_db": 12.0,
    "mechanisms": ("relay_env.mechanisms:Underlay(cap_db=-3.0)",),
}
SCENARIOS["OneWaySecrecy-v0"] = _OUTAGE_MODEL | {
    "snr_db": 15.0,
    "mechanisms": ("relay_env.mechanisms:Eavesdropper(snr_db=5.0)",),
}
SCENARIOS["OneWayAdaptiveRate-v0"] = _OUTAGE_MODEL | {
    "buffer_size": 8,
    "target_rate": 0.5,
    "hop_gain_db": ((3.0, 0.0, -6.0), (-6.0, -3.0, 2.0)),
    "reward": "goodput",
    "mechanisms": ("relay_env.mechanisms:AdaptiveRate",),
}
SCENARIOS["OneWayDistributed-v0"] = _OUTAGE_MODEL | {
    "relays": 8,
    "buffer_size": 4,
    "snr_db": 2.7,
    "arrival_rate": 0.3,
    "queue_size": 8,
    "reward": "backlog",
    "loss_weight": 20.0,
    "initial_fill": 0.0,
}
_GOODPUT = _OUTAGE_MODEL | {"reward": "goodput"}
SCENARIOS["OneWaySuccessive-v0"] = _GOODPUT | {
    "snr_db": 8.0,
    "mechanisms": ("relay_env.mechanisms:SuccessiveRelaying(iri_db=8.0)",),
}
SCENARIOS["OneWayNOMA-v0"] = _GOODPUT | {
    "clusters": 2,
    "relays": 2,
    "snr_db": 12.0,
    "cluster_gain_db": (0.0, -6.0),
    "mechanisms": ("relay_env.mechanisms:NOMA",),
}
SCENARIOS["OneWayHarvesting-v0"] = _GOODPUT | {
    "relays": 2,
    "snr_db": 6.0,
    "idle": True,
    "mechanisms": ("relay_env.mechanisms:Battery(capacity=3, harvest=0.22)",),
}
# Those whose baselines and pretrained agent contend by timers, with no central scheduler.
DISTRIBUTED = ("OneWayDistributed-v0",)
# The fields that switch on what an id is named for.
_OF_A_SYSTEM = {
    *("exchange", "delay_weight", "csi_beta", "doppler", "cluster_gain_db", "deadline"),
    *("power_levels_db", "arrival_rate", "pilots", "direct_gain_db", "coherence_slots"),
}


def compact_id(env_id: str) -> str:
    """The id of an environment's current compact view."""
    return [*ids_of(env_id)][-1]


def ids_of(env_id: str) -> dict[str, dict[str, Any]]:
    """An id and its compact twins, each with the keywords that it adds."""
    ids: dict[str, dict[str, Any]] = {env_id: {}, env_id.replace("-v", "Compact-v"): {}}
    if env_id in compact_v0.ENVIRONMENTS:
        ids[env_id.replace("-v0", "Compact-v1")] = {"view_version": 1}
    return ids


def registered_ids() -> dict[str, dict[str, Any]]:
    """All ids, each with the keywords that it adds to its network."""
    return {name: keywords for plain in SCENARIOS for name, keywords in ids_of(plain).items()}


def compact_version(env_id: str) -> str | None:
    """The version of a compact id's view, "v0" or "v1". It is None for any other id."""
    env_id = choice("id", env_id, ids := registered_ids())
    if env_id in SCENARIOS:
        return None
    return f"v{ids[env_id].get('view_version', 0)}"


def network_id(env_id: str) -> str:
    """The entry of `SCENARIOS` behind an id or a compact twin."""
    ids = {twin: name for name in SCENARIOS for twin in ids_of(name)}
    return ids[choice("id", env_id, ids)]


def scenario(env_id: str, /, **fields: Any) -> Config:
    """The `Config` of a registered environment, with some fields changed.

    Args:
        env_id: An id such as "MWMaxLink-v0", or that of its compact view.
        fields: `Config` fields. `mechanisms` are added to the environment's own, and one of the
            same class takes its place.

    Examples:
        >>> config = relay_env.scenario("MWMaxLinkDelay-v0", snr_db=8, relays=4)
    """
    of_id = SCENARIOS[network_id(env_id)]
    return Config(**with_mechanisms(of_id | fields, of_id.get("mechanisms", ())))


def with_mechanisms(fields: dict[str, Any], of_id: Sequence[str]) -> dict[str, Any]:
    """The fields, with those of an id's mechanisms that they do not list themselves."""
    if not of_id:
        return fields
    given = fields.get("mechanisms") or ()
    given = given if isinstance(given, list | tuple) else [given]
    listed = {plugins.short_name(plugins.call_of(each)) for each in given}
    kept = [call for call in of_id if plugins.short_name(call) not in listed]
    return fields | {"mechanisms": [*kept, *given]}


class Environment(Protocol):
    """One of our environments: single or batched, of Gymnasium or Stable-Baselines3, or wrapped."""

    @property
    def unwrapped(self) -> Any: ...


@runtime_checkable
class Budgeted(Protocol):
    """An environment with a budget of steps for training: a task of `relay_bench.SUITE`."""

    @property
    def id(self) -> str: ...
    @property
    def steps_left(self) -> int: ...
    def counter(self, observation: str) -> Callable[[int], None]: ...


ConfigLike: TypeAlias = CoreConfig | str | Environment | Budgeted


def as_config(config: ConfigLike) -> Config:
    """The `Config` of an id such as "MWMaxLink-v0" or of an environment, or a `Config` itself."""
    if isinstance(config, Config):
        return config
    if isinstance(config, str):
        return scenario(config.removeprefix("relay_env:"))
    configs = attribute_of_each(config, "config")
    if not configs and isinstance(config, Budgeted):
        return scenario(config.id)
    if not configs or not all(isinstance(each, Config) for each in configs):
        raise ValueError(
            "config must be a relay_env.Config, an id such as 'MWMaxLink-v0' or one of our "
            f"environments, not {config!r}"
        )
    first: Config = configs[0]
    if any(each != first for each in configs):
        raise ValueError("config: the environments of this batch have different networks")
    return first


def core_config(config: ConfigLike) -> CoreConfig:
    """`as_config` for code that must not read the fields of mechanisms, which this type lacks."""
    return as_config(config)


def attribute_of_each(env: object, name: str) -> list[Any]:
    """An attribute of a bare environment, or of each one in a batch. Empty if it has none."""
    bare: Any = getattr(env, "unwrapped", None)
    if hasattr(bare, name):
        return [getattr(bare, name)]
    if not hasattr(bare, "get_attr"):
        return []
    # Asking a worker process for an attribute that it lacks would end that process.
    ask_each = bare.env_method if hasattr(bare, "env_method") else bare.call
    try:
        if not all(ask_each("has_wrapper_attr", name)):
            return []
    except AttributeError:  # a native batch, which has no single environments to ask
        return []
    return list(bare.get_attr(name))


def differing_fields(
    first: CoreConfig, second: CoreConfig, ignoring: Container[str] = ("observation",)
) -> list[str]:
    """The fields that make two configs two networks."""
    return [
        name for name, value in first if name not in ignoring and value != getattr(second, name)
    ]


def nearest_id(config: CoreConfig) -> tuple[str, dict[str, Any]]:
    """The registered id that differs least from `config`, and the fields that differ.

    An id is never one of a system that the network lacks, such as a direct link or a deadline.
    The kind of observation is left out, since it does not change the network.
    """
    defaults = {name: field.default for name, field in Config.model_fields.items()}

    def differences(env_id: str) -> dict[str, Any]:
        fields = defaults | SCENARIOS[env_id] | {"observation": config.observation}
        return {name: value for name, value in config if value != fields[name]}

    def has_system_of(env_id: str) -> bool:
        own, listed = SCENARIOS[env_id], {*map(plugins.short_name, config.mechanisms)}
        if env_id in DISTRIBUTED:
            return not differences(env_id)
        return listed.issuperset(map(plugins.short_name, own.get("mechanisms", ()))) and all(
            getattr(config, name) != defaults[name] for name in own.keys() & _OF_A_SYSTEM
        )

    env_id = min(filter(has_system_of, SCENARIOS), key=lambda env_id: len(differences(env_id)))
    return env_id, differences(env_id)


def network_name(config: CoreConfig, env_id: str = "", swept: Collection[str] = ()) -> str:
    """How a table names a network: "MWMaxLink-v0, snr_db=8".

    Args:
        config: The network.
        env_id: The id to start from, by default the nearest.
        swept: Fields that the name leaves out, such as "snr_db" or "Underlay.cap_db".
    """
    env_id = env_id or nearest_id(config)[0]
    base, parts = scenario(env_id), [env_id]
    shorthand = [name.partition(".")[2] for name in swept if name.partition(".")[0] in SHORTHANDS]
    ignored = "observation", "mechanisms", *swept, *shorthand
    for name in differing_fields(config, base, ignored):
        parts.append(f"{name}={short(getattr(config, name))}")
    listed = _listed(config, swept)
    if "mechanisms" not in swept and listed != _listed(base, swept):
        parts.append(f"mechanisms={listed or 'none'}")
    return ", ".join(parts)


def _listed(config: CoreConfig, swept: Collection[str]) -> str:
    """Such as "Underlay(cap_db=-3) + Battery", without the `swept` fields."""
    calls = []
    for call in config.mechanisms:
        name, fields = plugins.short_name(call), plugins.keywords_of(call)
        given = [f"{key}={short(fields[key])}" for key in fields if f"{name}.{key}" not in swept]
        calls.append(f"{name}({', '.join(given)})" if given else name)
    return " + ".join(calls)


def network_sizes(config: CoreConfig) -> str:
    """The sizes that a paper states under a table: "Z=5, N=10, M=2, J=6, 5 dB"."""
    sizes = f"Z={config.clusters}, N={config.relays}, M={config.antennas}, J={config.buffer_size}"
    return f"{sizes}, {config.snr_db:g} dB"


def make_call(config: CoreConfig, observation: str) -> str:
    """The `gym.make` call for this network with that kind of observation, for error messages."""
    env_id, changed = nearest_id(config)
    keywords = "".join(f", {name}={value!r}" for name, value in changed.items())
    return f'gym.make("{env_id}"{keywords}, observation="{observation}")'


def register() -> None:
    for env_id, fields in SCENARIOS.items():
        for name, keywords in ids_of(env_id).items():
            kind = "Relay" if name == env_id else "Compact"
            gym.register(
                name,
                entry_point=f"relay_env:{kind}Env",
                vector_entry_point=f"relay_env:{kind}VectorEnv",
                max_episode_steps=EPISODE_SLOTS,
                kwargs={OF_ID: fields} | keywords,
            )
