"""The results of `compare`."""

from typing import Any

from relay_env.measure.result import Result
from relay_env.support.display import html_table, text_table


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
