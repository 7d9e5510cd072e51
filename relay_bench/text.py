"""Numbers and users' text, made fit for each kind of output."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from relay_env import Estimate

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
    "\n": " ",
}


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value and not 0.01 <= abs(value) < 1e5:
        return re.sub(r"e([+-])0", r"e\1", f"{value:.{digits - 1}e}")
    return (
        f"{value:.{max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0)}f}"
        if value
        else "0"
    )


def with_interval(estimate: Estimate, digits: int = 3) -> str:
    """`mean ± the longer side of its interval`, or an upper limit where nothing was counted."""
    mean, low, high = estimate
    if mean == 0 == low < high:
        return f"< {number(high, 2)}"
    half = max(high - mean, mean - low)
    return f"{number(mean, digits)} ± {number(half, 2)}" if half > 0 else number(mean, digits)


def as_percent(estimate: Estimate) -> str:
    return f"{100 * estimate.mean:.1f}% ± {100 * (estimate.high - estimate.mean):.1f}"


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
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([header, "|---" * (header.count(" | ") + 1) + "|", *body])


def for_plot(text: str) -> str:
    """Matplotlib would read text between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def finite_or_none(value: float) -> float | None:
    """JSON has neither NaN nor infinity."""
    return value if math.isfinite(value) else None
