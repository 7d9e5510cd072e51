"""Numbers and users' text, made fit for each kind of output."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from relay_env import Estimate
from relay_env.measure.intervals import MARK
from relay_env.measure.intervals import with_interval as with_interval
from relay_env.support.display import number as number

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ a bracket would start an optional argument, and a star a variant
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    MARK: r"$\dagger$",
    "‡": r"$\ddagger$",
    "\n": " ",
}


def as_percent(estimate: Estimate) -> str:
    mean, low, high = 100 * estimate
    if math.isnan(mean):
        return "n/a"
    return f"{mean:.1f}% " + (
        MARK if estimate.unreliable else f"± {max(high - mean, mean - low):.1f}"
    )


def as_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    out = io.StringIO()
    writer = csv.DictWriter(out, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    return out.getvalue()


def as_latex(rows: Sequence[Sequence[str]]) -> str:
    """A `tabular` that needs no package. The first row is the header."""
    lines = [
        " & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in rows
    ]
    begin = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    return "\n".join(
        [begin, r"\hline", lines[0], r"\hline", *lines[1:], r"\hline", r"\end{tabular}", ""]
    )


def as_markdown(rows: Iterable[Sequence[str]]) -> str:
    cells = ([cell.replace("|", "&#124;").replace("<", "&lt;") for cell in row] for row in rows)
    header, *body = (f"| {' | '.join(row)} |" for row in cells)
    return "\n".join([header, "|---" * (header.count(" | ") + 1) + "|", *body])


def for_plot(text: str) -> str:
    """Matplotlib would read text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def finite_or_none(value: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    return value if math.isfinite(value) else None
