"""The results of `compare`."""

from typing import Any

from relay_env.measure.result import Result
from relay_env.support.display import html_table

_SHOWN = "reward", "ber", "delay"


class Comparison(dict[str, Result]):
    """Results by policy, all from the same channels."""

    def records(self) -> list[dict[str, Any]]:
        """One flat row for each policy: `pandas.DataFrame(comparison.records())`."""
        return [{"policy": name, **result.record()} for name, result in self.items()]

    def _repr_html_(self) -> str:
        rows = [[name, *map(result.cell, _SHOWN)] for name, result in self.items()]
        caption = max((result.caption for result in self.values()), key=len, default="")
        return html_table(caption, ["policy", *_SHOWN], rows)
