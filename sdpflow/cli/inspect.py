"""`sdpflow inspect`."""

from typing import Annotated

from typer import Option

import sdpflow
from sdpflow.cli.options import Case, Json, Out, Set, Verbose
from sdpflow.cli.session import answer


def inspect(
    case: Case,
    find: Annotated[
        str | None,
        Option("--find", "--search", metavar="TEXT", help="Show only names that hold TEXT or match it with * and ?."),
    ] = None,
    settings: Set = None,
    as_json: Json = False,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """List a feeder's buses and elements, and draw a map."""
    answer(
        lambda study, _: sdpflow.inspect(study, find),
        case,
        settings,
        as_json,
        out,
        activity="Inspecting",
        optimises=False,
    )
