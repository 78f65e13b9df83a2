"""The command line. It handles arguments only, and imports nothing heavy before a command runs."""

from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command and exit with its status."""
    from sdpflow.cli.commands import app

    app(args=arguments, prog_name="sdpflow")
