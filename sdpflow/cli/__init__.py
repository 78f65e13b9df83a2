"""The command line. It handles arguments only, and imports nothing heavy before a command runs."""

import atexit
import gc
from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit with its status."""
    if arguments is None:  # the process is ours, and ends with the command
        atexit.register(gc.freeze)  # or Python spends a tenth of a second looking for garbage as it exits
    from sdpflow.cli.commands import app

    app(args=arguments, prog_name="sdpflow")
