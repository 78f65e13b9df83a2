"""The command line. It handles arguments only, and imports nothing heavy before a command runs."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit with its status."""
    if arguments is None:  # the process is ours, and ends with the command
        atexit.register(gc.freeze)  # or Python spends a tenth of a second looking for garbage as it exits
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # the shell has closed it
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115, PTH123
    from sdpflow.cli.commands import app
    from sdpflow.cli.streams import emit, exit_status

    with exit_status():  # Typer prints the help itself
        try:
            app(args=arguments, prog_name="sdpflow")
        finally:
            emit("")
