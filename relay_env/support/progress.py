"""The progress bar of every long job."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from relay_env.support.display import in_notebook


def is_watched() -> bool:
    """Whether someone is likely to see a bar."""
    return in_notebook() or sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], Any]]:
    """Yields `advance(amount)`. A short job shows nothing, and a log gets a line now and then."""
    if not shown:
        yield lambda _: None
        return
    from tqdm import tqdm  # slow to import

    pause, form = (0.5, "{l_bar}{bar}| {remaining} left") if is_watched() else (10, "{l_bar}\n")
    stream = sys.stdout if in_notebook() else sys.stderr
    timing: dict[str, Any] = {
        "mininterval": pause,
        "maxinterval": 60,
        "delay": pause,
        "leave": False,
    }
    with tqdm(desc=label, total=total, file=stream, bar_format=form, **timing) as bar:
        yield bar.update
