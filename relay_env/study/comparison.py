"""`compare`: policies on the same channels."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from relay_env.config import Config
from relay_env.measure.evaluation import evaluate
from relay_env.measure.policy import PolicyLike, checked_policy
from relay_env.measure.result import Result
from relay_env.measure.setup import Wrap, setup_for
from relay_env.study.seeds import over_seeds
from relay_env.support.display import html_table, text_table
from relay_env.support.progress import is_watched
from relay_env.support.validation import unknown


def headline(result: Result) -> list[str]:
    """The figures that a short table shows."""
    config, figures = result.config, ["ber", "delay"]
    if config.arrival_rate is not None:
        figures = ["latency", "latency_p99", "loss_rate", "throughput"]
    elif config.packets == "ideal" or config.retransmit:
        figures = ["throughput", "delay"]
    return ["reward", *figures, *dict(result.own)]


class Comparison(dict[str, Result]):
    """Results by policy, all from the same channels."""

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each policy: `pandas.DataFrame(comparison.records())`."""
        return [{"policy": name, **result.record()} for name, result in self.items()]

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        shown = next(map(headline, self.values()), [])
        rows = [[str(name), *map(result.cell, shown)] for name, result in self.items()]
        caption = max((result.caption for result in self.values()), key=len, default="")
        return caption, ["policy", *shown], rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def compare(
    policies: Mapping[str, PolicyLike | Sequence[PolicyLike]],
    config: Config,
    slots: int = 100_000,
    seed: int = 0,
    *,
    wrap: Wrap | Mapping[str, Wrap] | None = None,
    **options: Any,
) -> Comparison:
    """`evaluate` each policy on the same channels, data and noise, for `Result.difference`.

    A list of policies is one method, trained from several seeds: see `over_seeds`.

    `wrap` can give a function for each name. A single one is for all but the policies with `reads`,
    such as our rules and agents, which take the network's own observation.
    """
    runs: dict[str, Any] = {
        k: p if isinstance(p, list | tuple) else [p] for k, p in policies.items()
    }
    for name in (name for name in runs if not runs[name]):
        raise ValueError(f"policies: the list for {name!r} is empty")
    if isinstance(wrap, Mapping):
        wraps: dict[str, Any] = dict(wrap)
        for name in wraps.keys() - policies.keys():
            raise ValueError(f"wrap: {unknown('policy', name, policies)}")
    else:
        wraps = {k: wrap for k, own in runs.items() if not hasattr(checked_policy(own[0]), "reads")}
    with warnings.catch_warnings(action="ignore"):  # refuse a misfit before any work
        for name, own in runs.items():
            for policy in own:
                setup_for(policy, config, wraps.get(name), options.get("compact"))
    shown = options.pop("progress", None)
    shown, found = is_watched() if shown is None else shown, Comparison()
    for name, own in runs.items():
        options |= {"progress": shown and name, "wrap": wraps.get(name)}
        found[name] = over_seeds([evaluate(p, config, slots, seed, **options) for p in own])
    return found
