"""The progress bar of every long job."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from relay_env.support.display import in_notebook

_SECONDS_BETWEEN_LINES = 10
_SECONDS_BETWEEN_UPDATES = 1  # in a notebook, where a shorter job shows nothing


def is_watched() -> bool:
    """Whether someone is likely to see a bar."""
    return in_notebook() or sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Yields `advance(amount)`. A terminal gets a bar, and a log file a line now and then."""
    if not shown:
        yield lambda _: None
        return
    with (_in_a_cell if in_notebook() else _on_a_console)(label, total) as advance:
        yield advance


@contextlib.contextmanager
def _in_a_cell(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """One line that rewrites itself, which needs no widgets."""
    done, last_update, line = 0, time.monotonic(), ""

    def advance(amount: int) -> None:
        nonlocal done, last_update, line
        done += amount
        if time.monotonic() - last_update > _SECONDS_BETWEEN_UPDATES:
            line, last_update = f"{label}: {100 * done // total}%", time.monotonic()
            print(f"\r{line}", end="", flush=True)

    yield advance
    if line:
        print(f"\r{label}: done")


@contextlib.contextmanager
def _on_a_console(label: str, total: int) -> Iterator[Callable[[int], None]]:
    from rich.console import Console  # slow to import
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    live = console.is_terminal
    with Progress(console=console, transient=True, disable=not live) as display:
        task, last_line = display.add_task(escape(label), total=total), time.monotonic()

        def advance(amount: int) -> None:
            nonlocal last_line
            display.advance(task, amount)
            if not live and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                console.print(f"{label}: {display.tasks[0].percentage:.0f}%", markup=False)
                last_line = time.monotonic()

        yield advance
