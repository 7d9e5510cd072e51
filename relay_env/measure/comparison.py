"""`compare`: policies on the same channels."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from relay_env.measure.evaluation import Entry, evaluate, evaluate_together
from relay_env.measure.intervals import MARK_MEANS, Estimate
from relay_env.measure.metrics import with_unit
from relay_env.measure.policy import PolicyLike, checked_policy, is_ours
from relay_env.measure.result import Result
from relay_env.measure.seeds import over_seeds
from relay_env.measure.setup import Wrap
from relay_env.network.hop_rewards import REWARDS
from relay_env.scenarios import ConfigLike, differing_fields, network_name, network_sizes
from relay_env.support.table import Table
from relay_env.support.validation import UnknownFieldError, unknown

_FEW_UPLINKS = 0.45  # of the slots. A scheduler that always moves a group has 0.5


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
    added = [name for each in (result, *others) for name, _ in each.own]
    lapses = unsent([each.figures() for each in (result, *others)])
    return list(dict.fromkeys(["reward", *metrics, *lapses, *added]))


def unsent(runs: Sequence[Mapping[str, Estimate]]) -> list[str]:
    """The metrics that show what some of these runs did not deliver, which flatters error rates."""

    def means(name: str) -> list[float]:
        return [run[name].mean for run in runs if name in run]

    lapses = "drop_rate", "loss_rate", "outage", "invalid_share"
    names = [name for name in lapses if any(mean > 0 for mean in means(name))]
    sends_little = any(share < _FEW_UPLINKS for share in means("ma_share"))
    return ["throughput", *names] if sends_little or 0 in means("throughput") else names


def label_of(name: object, result: Result) -> str:
    """A policy's name in a table, with its number of runs and any caveat."""
    remarks = [f"{len(result.runs)} runs"] if result.runs else []
    remarks += [result.caveat] if result.caveat else []
    return f"{name} ({', '.join(remarks)})" if remarks else str(name)


class Comparison(dict[str, Result]):
    """A dict from each policy's name to its `Result`, as `compare` returns it.

    It prints as a table. Policies on one network met the same channels.
    """

    def records(self) -> list[dict[str, Any]]:
        """Return a flat dict for each policy, for `pandas.DataFrame(comparison.records())`."""
        return [{"policy": name, **result.record()} for name, result in self.items()]

    def _table(self) -> Table:
        if not self:
            return Table(["policy"], [])
        first = next(iter(self.values()))
        shown = headline(*self.values())
        header = ["policy", *(with_unit(metric, first.config) for metric in shown)]
        rows = [[label_of(name, each), *map(each.cell, shown)] for name, each in self.items()]
        caption = f"{network_name(first.config)} ({network_sizes(first.config)})"
        if any(differing_fields(first.config, each.config) for each in self.values()):
            caption = "Each policy on the network beside it"
            header.append("network")
            for row, each in zip(rows, self.values(), strict=True):
                row.append(network_name(each.config))
        lengths = sorted({each.slots for each in self.values()})
        slots = " to ".join(f"{n:,}" for n in dict.fromkeys([lengths[0], lengths[-1]]))
        notes = [caption, f"{slots} slots, seed {first.seed}, 95% intervals"]
        if any(each.runs for each in self.values()):
            notes.append("A row of several runs has the interquartile means over training seeds")
        if any(each.unreliable for each in self.values()):
            notes.append(MARK_MEANS)
        return Table(header, rows, ". ".join(notes))

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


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
            single one is for all but our baselines and agents, which take the network's own
            observation.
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
        wraps = {k: wrap for k, own in runs.items() if not is_ours(checked_policy(own[0]))}
        if wrap and not wraps:
            raise ValueError(
                "wrap applies to none of these policies, which are all ours. To wrap one of "
                "them, pass wrap={name: function}"
            )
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
