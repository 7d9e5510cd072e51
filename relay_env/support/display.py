"""Numbers as people read them."""

import math
import re
import sys
import zlib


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


def short(value: object) -> str:
    """A field's value in a caption. A long list is cut, and a checksum then tells it apart."""
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return text if len(text) <= 80 else f"{text[:66]} ... #{zlib.crc32(text.encode()):08x}"


def in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")
