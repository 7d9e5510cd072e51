"""One table, rendered for each place where people read it. Every cell stays text."""

import csv
import html
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

_MARKDOWN = {"|": "&#124;", "<": "&lt;", "\n": " "}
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
    "µ": r"$\mu$",
    "ρ": r"$\rho$",
    "†": r"$\dagger$",
    "‡": r"$\ddagger$",
    "\n": " ",
}


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]]) -> Self:
        """A row for each record, and a column for each key that any of them has."""
        header = list(dict.fromkeys(key for record in records for key in record))
        return cls(header, [[record.get(key, "") for key in header] for record in records])

    def text(self) -> str:
        return f"{self._rendered('plain')}\n{self.caption}".rstrip()

    def html(self) -> str:
        caption = f"<caption>{html.escape(self.caption)}</caption>" if self.caption else ""
        return self._rendered("html", stralign=None).replace("<table>", f"<table>{caption}", 1)

    def markdown(self) -> str:
        caption = self.caption.translate(str.maketrans(_MARKDOWN))
        return f"{self._rendered('github', _MARKDOWN, stralign=None)}\n\n{caption}".rstrip()

    def latex(self) -> str:
        """A `tabular` that needs no package. Any caption is a comment before it."""
        comment = f"% {' '.join(self.caption.split())}\n" if self.caption else ""
        alignment = ["left", *["right"] * (len(self.header) - 1)] if self.rows else None
        rendered = self._rendered("latex_raw", _LATEX, colalign=alignment)
        return comment + re.sub(" +", " ", rendered) + "\n"

    def csv(self) -> str:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

        def cell(value: Any) -> Any:
            is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
            return f"'{value}" if is_formula else value

        csv.writer(out := io.StringIO()).writerows(
            map(cell, row) for row in (self.header, *self.rows)
        )
        return out.getvalue()

    def _rendered(self, style: str, escapes: Mapping[str, str] = {}, **options: Any) -> str:
        from tabulate import tabulate  # slow to import

        escaped = str.maketrans(dict(escapes))
        header, *rows = (
            [str(cell).translate(escaped) for cell in row] for row in (self.header, *self.rows)
        )
        return str(tabulate(rows, header, style, disable_numparse=True, **options))
