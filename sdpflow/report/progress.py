"""Progress on standard error."""

import logging
import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

_REDRAW_S = 0.1
_LOG_S = 10.0


class Bar:
    """A `progress(done, total)` callback: a bar on a terminal, and a line now and then in a log.

    It draws only when called and has no thread, because worker processes are forked while it runs.
    """

    def __init__(self, activity: str, *, counted: bool = True) -> None:
        """Start the display. Unless the work is `counted` in steps or points, its progress is a percentage."""
        self._activity, self._counted, console = activity, counted, Console(file=sys.stderr)
        verbose = logging.getLogger("sdpflow").isEnabledFor(logging.INFO)  # its lines would tear the bar
        self._live = console.is_terminal and not console.is_dumb_terminal and not verbose
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            MofNCompleteColumn() if counted else TaskProgressColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            console=console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._task = self._bar.add_task(activity, total=None)
        self._shown = time.monotonic()
        self._stage = ""

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    def describe(self, stage: str) -> None:
        """Say where a long run is. The next call shows it."""
        self._stage = f" ({stage})" if stage else ""
        self._bar.update(self._task, description=self._activity + self._stage)

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        due = now - self._shown >= (_REDRAW_S if self._live else _LOG_S)
        if self._live:
            self._bar.update(self._task, completed=done, total=total, refresh=due or not done)
        elif due:
            share = f"{done}/{total}" if self._counted else f"{done / max(total, 1):.0%}"
            print(f"{self._activity}: {share}{self._stage}", file=sys.stderr, flush=True)
        if due:
            self._shown = now
