"""What a long job shows while it runs."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

from relay_env.support.display import in_notebook

_PAUSE, _LOG_PAUSE = 0.5, 10.0  # seconds


def _is_hidden() -> bool:
    return os.environ.get("RELAY_ENV_PROGRESS") == "0" or sys.stderr is None


def is_watched() -> bool:
    """Whether someone is likely to see a bar. `RELAY_ENV_PROGRESS=0` says that nobody does."""
    return not _is_hidden() and (in_notebook() or sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], Any]]:
    """Yields `advance(amount)`. A short job shows nothing, and a log gets a line now and then."""
    if not shown or _is_hidden():
        yield lambda _: None
        return
    from tqdm import tqdm  # slow to import

    look, pause = "{l_bar}\n", _LOG_PAUSE
    if is_watched():
        look, pause = "{l_bar}{bar}| {elapsed}, {remaining} left", _PAUSE
    stream = sys.stdout if in_notebook() else sys.stderr
    pace: Any = {"mininterval": pause, "delay": pause, "miniters": 0, "smoothing": 0}
    with tqdm(desc=label, total=total, file=stream, leave=False, bar_format=look, **pace) as bar:
        yield bar.update


@contextlib.contextmanager
def working(label: str) -> Iterator[None]:
    """On a terminal, name a job of unknown length for as long as it runs."""
    if _is_hidden():  # even a hidden bar makes a semaphore, which a worker's end would leak
        yield
        return
    from tqdm import tqdm  # slow to import

    with tqdm(desc=label, bar_format="{desc} ...", leave=False, disable=None):
        yield
