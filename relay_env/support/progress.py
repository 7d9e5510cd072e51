"""The progress bar of every long job."""

import contextlib
import time
from collections.abc import Callable, Iterator

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def progress_bar(label: str, total: int, shown: bool = True) -> Iterator[Callable[[int], None]]:
    """Yields `advance(amount)`. A terminal gets a bar, and a log file a line now and then."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console  # slow to import
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    with Progress(console=console, transient=True, disable=not live) as display:
        task, last_line = display.add_task(escape(label), total=total), time.monotonic()

        def advance(amount: int) -> None:
            nonlocal last_line
            display.advance(task, amount)
            if not live and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                console.print(f"{label}: {display.tasks[0].percentage:.0f}%", markup=False)
                last_line = time.monotonic()

        yield advance
