"""A sweep file of any release, as today's."""

from typing import Any


def train_table(table: Any) -> Any:
    """The agent `links` is now `value`, and the link model has no steps of its own."""
    if not isinstance(table, dict):
        return table
    table = {name: value for name, value in table.items() if name != "link_model_steps"}
    return table | {"agent": "value"} if table.get("agent") == "links" else table
