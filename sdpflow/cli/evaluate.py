"""`sdpflow evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import sdpflow
from sdpflow.cli.options import Case, Details, Jobs, Json, Out, Set, Solver, Verbose
from sdpflow.cli.require import Require
from sdpflow.cli.session import answer


def evaluate(
    case: Case,
    dispatch: Annotated[
        list[Path] | None,
        Option("--dispatch", metavar="FILE", help="A table like dispatch.csv, or a saved result. May be repeated."),
    ] = None,
    positions: Annotated[
        Path | None,
        Option("--settings", metavar="FILE", help="Taps, capacitor steps and open lines, like settings.csv."),
    ] = None,
    rounding: Annotated[
        float | None,
        Option(metavar="KW", help="The unit that the powers are rounded to; 0 if exact. By default as they appear."),
    ] = None,
    solver: Solver = "auto",
    no_prove: Annotated[bool, Option("--no-prove", help="Only replay: solve nothing, and give no gap.")] = False,
    jobs: Jobs = 1,
    settings: Set = None,
    require: Require = None,
    details: Details = False,
    as_json: Json = False,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """Measure your own dispatch against the proven bound."""
    given = dispatch[0] if dispatch and len(dispatch) == 1 else dispatch or None
    answer(
        lambda study, bar: sdpflow.evaluate(
            study, given, solver, settings=positions, rounding_kw=rounding, prove=not no_prove, jobs=jobs, progress=bar
        ),
        case,
        settings,
        as_json,
        out,
        activity="Evaluating",
        optimises=not no_prove,
        details=details,
        require=require,
    )
