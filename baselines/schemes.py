"""The paper's comparison: its three schemes, each on its own network, and your policies."""

import contextlib
import inspect
from collections.abc import Container, Iterable, Mapping
from typing import Any, overload

from baselines.rules.joint import JointMaxLink
from baselines.rules.landmarks import AdaptiveLinkSelection, MaxRatio, SwitchedMaxLink
from baselines.rules.max_link import MWMaxLink, TWMaxLink, TWMaxMin
from baselines.rules.one_way import MaxLink
from baselines.scheduler import Scheduler
from relay_env import SCENARIOS, Comparison, Config, evaluate
from relay_env.measure.comparison import compare_on_networks
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.validation import unknown

# Each scheme, and the id of the network that the paper runs it on.
SCHEMES = {
    "MW-Max-Link": (MWMaxLink, "MWMaxLink-v0"),
    "TW-Max-Link": (TWMaxLink, "TWMaxLink-v0"),
    "TW-Max-Min": (TWMaxMin, "TWMaxMin-v0"),
}
_OF_SYSTEMS: dict[str, type[Scheduler]] = {
    "Joint-Max-Link": JointMaxLink,
    "Max-Ratio": MaxRatio,
    "Adaptive-Link-Selection": AdaptiveLinkSelection,
    "Switched-Max-Link": SwitchedMaxLink,
}


def published_scheme(config: Config) -> tuple[str, type[Scheduler]]:
    """The name and the class of the scheme that a policy on this network is measured against."""
    for name, scheme in _OF_SYSTEMS.items():
        if scheme.applies_to(config):
            return name, scheme
    if config.users == 1:
        return "Max-Link", MaxLink
    if config.clusters > 1:
        return "MW-Max-Link", MWMaxLink
    is_unbuffered = config.reciprocal and config.coherence_slots == 2 and not config.initial_groups
    if is_unbuffered and TWMaxMin.applies_to(config):
        return "TW-Max-Min", TWMaxMin
    return "TW-Max-Link", TWMaxLink


@overload
def compare_schemes(
    policies: Mapping[str, Any] | None = None,
    config: ConfigLike = ...,
    slots: int = ...,
    seed: int = ...,
    *,
    snr_db: float | None = None,
    **keywords: Any,
) -> Comparison: ...
@overload
def compare_schemes(
    policies: Mapping[str, Any] | None = None,
    config: ConfigLike = ...,
    slots: int = ...,
    seed: int = ...,
    *,
    snr_db: Iterable[float],
    **keywords: Any,
) -> list[Comparison]: ...
def compare_schemes(
    policies: Mapping[str, Any] | None = None,
    config: ConfigLike = "MWMaxLink-v0",
    slots: int = 100_000,
    seed: int = 0,
    *,
    snr_db: float | Iterable[float] | None = None,
    **keywords: Any,
) -> Comparison | list[Comparison]:
    """Compare MW-Max-Link, TW-Max-Link, TW-Max-Min and your `policies`, as the paper does.

    MW-Max-Link and your policies run on `config` and meet the same channels. The two-way schemes
    serve one pair of users, so they get `clusters=1`. TW-Max-Min picks one relay for both hops, so
    it also gets reciprocal channels that last two slots, and starts with an empty buffer, unless
    you have set those fields. If the pairs differ, as by their positions, the two-way schemes keep
    them all and serve them in turn.

    Args:
        policies: By name, anything that `relay_env.compare` takes. A class such as
            `baselines.Optimal` is built for each SNR, and our agents and published schemes are
            adapted to each. A policy of your own is used as it is.
        config: The multi-way network: a `Config`, an id or an environment.
        slots: The slots to measure, for each policy and SNR.
        seed: The seed of the channels, the data and the noise.
        snr_db: One SNR, by default the network's, or several.
        keywords: `Config` fields such as `csi_beta=0.5`, and options of `relay_env.compare`.

    Returns:
        A `Comparison`, which prints as a table. For several SNRs it is a list with one for each,
            which `relay_bench.plot` draws.

    Examples:
        >>> table = baselines.compare_schemes({"optimum": baselines.Optimal})
        >>> over_snr = baselines.compare_schemes(snr_db=range(0, 11, 2))
        >>> relay_bench.plot(over_snr).figure.savefig("ber.pdf")
    """
    if not isinstance(policies, Mapping | None):
        raise ValueError(f"policies must be a dict such as {{'PPO': model}}, not {policies!r}")
    for name in SCHEMES.keys() & (policies or {}).keys():
        raise ValueError(f"policies: {name!r} is always compared, so give yours another name")
    known = [*Config.model_fields, *inspect.signature(evaluate).parameters]
    fields = {name: keywords.pop(name) for name in [*keywords] if Config.takes(name)}
    for name in keywords.keys() - set(known):
        raise ValueError(unknown("keyword", name, known))
    network = as_config(config).replace(**fields)

    def compare_at(network: Config) -> Comparison:
        entries: dict[str, tuple[Any, ConfigLike]] = {}
        for name, (scheme, env_id) in SCHEMES.items():
            own_network = _network_of_scheme(env_id, network, fields)
            entries[name] = scheme(own_network), own_network
        for name, policy in (policies or {}).items():
            entries[name] = _built_for(policy, network), network
        return compare_on_networks(entries, slots, seed, **keywords)

    if snr_db is None:
        return compare_at(network)
    if isinstance(snr_db, str) or not isinstance(snr_db, Iterable):
        return compare_at(network.replace(snr_db=snr_db))
    networks = [network.replace(snr_db=snr) for snr in snr_db]  # all are checked before any runs
    return [compare_at(each) for each in networks]


def _network_of_scheme(env_id: str, network: Config, named: Container[str]) -> Config:
    """The user's network, with those fields of the scheme's own that the user has left alone."""
    chosen = network.changes()
    fields = {k: v for k, v in SCENARIOS[env_id].items() if k not in chosen and k not in named}
    network = network.replace(**{k: v for k, v in fields.items() if k != "clusters"})
    if "clusters" in SCENARIOS[env_id] and network.trace is None:
        with contextlib.suppress(ValueError):  # of a field that has a value for each cluster
            (one_pair := network.replace(clusters=1)).declared.new_mechanisms()
            return one_pair
    return network


def _built_for(policy: Any, network: Config) -> Any:
    if isinstance(policy, list | tuple):
        return [_built_for(run, network) for run in policy]
    return policy(network) if isinstance(policy, type) else policy
