"""`--verbose`: the package's log on standard error, for as long as one command runs."""

import logging
import sys
import time

from typer import Context

from sdpflow.report.text import encodable


class _Elapsed(logging.Formatter):
    """A formatter that starts each line with the seconds since the command began."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.time()

    def format(self, record: logging.LogRecord) -> str:
        return encodable(f"{record.created - self._start:7.2f} s  {super().format(record)}", sys.stderr.encoding)


def show_log(context: Context, wanted: bool) -> bool:
    """Send the log to standard error for the length of the command, if it is wanted."""
    if not wanted:
        return False
    logger = logging.getLogger("sdpflow")
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Elapsed())
    level = logger.level
    context.call_on_close(lambda: logger.setLevel(level))
    context.call_on_close(lambda: logger.removeHandler(handler))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    return True
