"""`compare`: policies on the same channels."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from relay_env.measure.evaluation import Entry, evaluate, evaluate_together
from relay_env.measure.metrics import with_unit
from relay_env.measure.policy import PolicyLike, checked_policy
from relay_env.measure.result import Result
from relay_env.measure.setup import Wrap
from relay_env.network.rewards import REWARDS
from relay_env.scenarios import ConfigLike, network_name, network_sizes
from relay_env.study.seeds import over_seeds
from relay_env.support.display import html_table, text_table
from relay_env.support.validation import UnknownFieldError, unknown


def headline(result: Result, *others: Result) -> list[str]:
    """The metrics that a short table of these results shows."""
    declared, metrics = result.config.declared_without_import, ["ber", "delay"]
    if result.has_arrivals:
        metrics = ["latency", "latency_p99", "loss_rate", "throughput"]
    elif declared.is_error_free:
        metrics = ["throughput", "delay"]
    reward = REWARDS.get(result.config.reward)
    if reward and reward.counts_outages and declared.is_error_free:
        metrics.insert(0, "outage")
    added = {name: None for each in (result, *others) for name, _ in each.own}
    return ["reward", *metrics, *added]


class Comparison(dict[str, Result]):
    """A dict from each policy's name to its `Result`, as `compare` returns it.

    It prints as a table. Policies on one network met the same channels.
    """

    def records(self) -> list[dict[str, Any]]:
        """Return a flat dict for each policy, for `pandas.DataFrame(comparison.records())`."""
        return [{"policy": name, **result.record()} for name, result in self.items()]

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        if not self:
            return "", ["policy"], []
        first = next(iter(self.values()))
        shown = headline(*self.values())
        method = max((each.method for each in self.values()), key=len)
        if any(result.invalid_share.mean for result in self.values()):
            shown.append("invalid_share")
        header = ["policy", *(with_unit(metric, first.config) for metric in shown)]
        rows = [[str(name), *map(result.cell, shown)] for name, result in self.items()]
        networks = [network_name(result.config) for result in self.values()]
        caption = f"{networks[0]} ({network_sizes(first.config)}). {method}"
        if len(set(networks)) > 1:
            header.append("network")
            for row, network in zip(rows, networks, strict=True):
                row.append(network)
        return caption, header, rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def compare(
    policies: Mapping[str, PolicyLike | Sequence[PolicyLike]],
    config: ConfigLike,
    slots: int = 100_000,
    seed: int = 0,
    *,
    wrap: Wrap | Mapping[str, Wrap] | None = None,
    **options: Any,
) -> Comparison:
    """Evaluate several policies on the same channels, data and noise.

    The results are paired, as `Result.difference` needs. If one policy's run has not settled, all
    are run for longer, so that they stay paired.

    Args:
        policies: By name, anything that `evaluate` takes. A list of policies is one method, trained
            from several seeds: see `over_seeds`.
        config: The network: a `Config`, an id or an environment.
        slots: The slots to measure, for each policy.
        seed: The seed of the channels, the data and the noise.
        wrap: The function that wrapped the training environment, or such functions by name. A
            single one is for all but the policies with `reads`, such as our baselines and agents,
            which take the network's own observation.
        options: Further keywords of `evaluate`, such as `replicas`.

    Returns:
        A `Comparison`, which holds a `Result` for each name and prints as a table.

    Examples:
        >>> config = relay_env.scenario("MWMaxLink-v0", snr_db=8)
        >>> policies = {"paper": baselines.MWMaxLink(config), "greedy": baselines.Greedy(config)}
        >>> results = relay_env.compare(policies, config, slots=20_000)
        >>> change = results["greedy"].difference(results["paper"], "ber")
    """
    if not isinstance(policies, Mapping):
        raise ValueError(f"policies must be a dict such as {{'PPO': model}}, not {policies!r}")
    entries = {name: (policy, config) for name, policy in policies.items()}
    return compare_on_networks(entries, slots, seed, wrap=wrap, **options)


def compare_on_networks(
    entries: Mapping[str, tuple[PolicyLike | Sequence[PolicyLike], ConfigLike]],
    slots: int,
    seed: int,
    *,
    wrap: Wrap | Mapping[str, Wrap] | None = None,
    **options: Any,
) -> Comparison:
    """`compare`, where each name has a policy and a network of its own."""
    runs: dict[str, Any] = {
        name: policy if isinstance(policy, list | tuple) else [policy]
        for name, (policy, _) in entries.items()
    }
    for name in (name for name in runs if not runs[name]):
        raise ValueError(f"policies: the list for {name!r} is empty")
    if isinstance(wrap, Mapping):
        wraps: dict[str, Any] = dict(wrap)
        for name in wraps.keys() - entries.keys():
            raise ValueError(f"wrap: {unknown('policy', name, entries)}")
    else:
        wraps = {k: wrap for k, own in runs.items() if not hasattr(checked_policy(own[0]), "reads")}
    known = inspect.signature(evaluate).parameters
    for name in options.keys() - known.keys():
        raise UnknownFieldError(unknown("option", name, [*known][4:]))
    flat = [
        Entry(str(name), policy, config, wraps.get(name))
        for name, (_, config) in entries.items()
        for policy in runs[name]
    ]
    results = iter(evaluate_together(flat, slots, seed, **options) if flat else ())
    return Comparison({name: over_seeds([next(results) for _ in runs[name]]) for name in runs})
