"""What a long job shows while it runs."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from relay_env.support.display import in_notebook

_PAUSE, _LOG_PAUSE, _PATIENCE = 0.5, 10, 1.5  # seconds
_bars: list[object] = []  # those that are open
_waits: list[str] = []  # the labels of the open `working` blocks, outermost first


def is_watched() -> bool:
    """Whether someone is likely to see a bar. `RELAY_ENV_PROGRESS=0` says that nobody does."""
    if os.environ.get("RELAY_ENV_PROGRESS") == "0":
        return False
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


def _stream() -> TextIO:
    return sys.stdout if in_notebook() else sys.stderr


@contextlib.contextmanager
def _ticking(tick: Callable[[], object]) -> Iterator[None]:
    """Calls `tick` twice a second, from a thread of its own."""
    done = threading.Event()

    def run() -> None:
        while not done.wait(_PAUSE):
            tick()

    thread = threading.Thread(target=run, name="relay-env progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], Any]]:
    """Yields `advance(amount)`. A short job shows nothing, and a log gets a line now and then.

    On a terminal the bar's clock runs on between two calls of `advance`.
    """
    if not shown or _stream() is None or os.environ.get("RELAY_ENV_PROGRESS") == "0":
        yield lambda _: None
        return
    from tqdm import tqdm  # slow to import

    options: dict[str, Any] = {"desc": label, "total": total, "file": _stream(), "leave": False}
    if not is_watched():
        options |= {"mininterval": _LOG_PAUSE, "maxinterval": 60, "delay": _LOG_PAUSE}
        with tqdm(bar_format="{l_bar}\n", **options) as bar:
            yield bar.update
        return
    options |= {"mininterval": _PAUSE, "delay": _PAUSE, "miniters": 0, "smoothing": 0}
    lock, outer_waits = threading.Lock(), len(_waits)

    def advance(amount: int = 0) -> None:
        with lock:
            bar.set_postfix_str("".join(_waits[outer_waits:][-1:])[:40], refresh=False)
            bar.update(amount)

    with tqdm(bar_format="{l_bar}{bar}| {elapsed}, {remaining} left{postfix}", **options) as bar:
        _bars.append(mark := object())
        try:
            with _ticking(advance):
                yield advance
        finally:
            _bars.remove(mark)


@contextlib.contextmanager
def working(label: str) -> Iterator[None]:
    """For a job whose length is not known: once it takes a while, a terminal shows its seconds.

    Nested jobs share one line, and under an open bar the job's name follows the bar.
    """
    if not is_watched():
        yield
        return
    start, width, stream = time.monotonic(), 0, _stream()

    def show(text: str) -> None:
        nonlocal width
        if text or width:
            print(f"\r{text:<{width}}\r", end="", file=stream, flush=True)
        width = len(text)

    def tick() -> None:
        if _bars:
            return
        if (seconds := time.monotonic() - start) > _PATIENCE:
            show(f"{': '.join(_waits[:1] + _waits[1:][-1:])[:68]}, {seconds:.0f} s")

    _waits.append(label)
    try:
        with _ticking(tick) if len(_waits) == 1 else contextlib.nullcontext():
            yield
    finally:
        _waits.remove(label)
        show("")
