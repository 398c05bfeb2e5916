"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FIRST_LINE_S = 2.0
_LONGEST_SILENCE_S = 60.0


@contextmanager
def progress_display(unit: str = "events") -> Iterator[Callable[[int, int], None]]:
    """A function that takes how many of the `unit` are done, and their total."""
    if not sys.stderr.isatty():
        yield _plain_lines(unit)
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (BarColumn(), "{task.percentage:3.0f}%", MofNCompleteColumn(), TimeRemainingColumn())
    bar = Progress(unit, *columns, console=Console(stderr=True, soft_wrap=True), auto_refresh=False)
    task = bar.add_task("", total=None)
    drawn = 0.0

    def draw(done: int, total: int) -> None:
        nonlocal drawn
        bar.update(task, completed=done, total=total)
        # Not for the first call: the messages that follow it belong above the bar.
        if drawn == 0.0:
            drawn = time.monotonic()
        elif done == total or time.monotonic() - drawn > 0.1:
            bar.start()
            bar.refresh()
            drawn = time.monotonic()

    try:
        yield draw
    finally:
        if bar.live.is_started:
            bar.stop()


def _plain_lines(unit: str) -> Callable[[int, int], None]:
    """A function that logs the progress, ever less often as the run goes on."""
    printed = time.monotonic()
    silence_s = _FIRST_LINE_S

    def report(done: int, total: int) -> None:
        nonlocal printed, silence_s
        if 0 < done < total and time.monotonic() - printed > silence_s:
            logging.getLogger("sipmreco").info(
                "%d of %d %s (%d%%)", done, total, unit, 100 * done // total
            )
            printed = time.monotonic()
            silence_s = min(1.5 * silence_s, _LONGEST_SILENCE_S)

    return report
