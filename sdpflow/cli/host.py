"""The command `sdpflow host`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import sdpflow
from sdpflow.cli.options import Case, Jobs, Json, Scheduler, Set, Solver, Verbose
from sdpflow.cli.session import answer


def host(
    case: Case,
    bus: Annotated[
        list[str] | None,
        Option("--bus", metavar="LIST", help="Buses to try, each by itself. May be repeated. [default: all of them]"),
    ] = None,
    power_factor: Annotated[
        float, Option(metavar="NUMBER", help="The plant's. A negative one absorbs reactive power.")
    ] = 1.0,
    profile: Annotated[
        str | None, Option(metavar="COLUMN", help="The plant's output over the horizon. [default: always full]")
    ] = None,
    phases: Annotated[str | None, Option(metavar="abc", help="The plant's phases. [default: all of the bus's]")] = None,
    connection: Annotated[str | None, Option(metavar="wye|delta", help="How the plant is connected.")] = None,
    unbalanced: Annotated[bool, Option("--unbalanced", help="Give each of the plant's phases its own size.")] = False,
    solver: Solver = "auto",
    no_prove: Annotated[bool, Option("--no-prove", help="Find the capacities, with no bounds.")] = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    settings: Set = None,
    as_json: Json = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the result here, and keep each bus. Run again to resume.")
    ] = None,
    verbose: Verbose = False,
) -> None:
    """Find the largest plant that a bus can take."""
    answer(
        lambda study, bar: sdpflow.host(
            study,
            bus or None,
            power_factor=power_factor,
            profile=profile,
            phases=phases,
            connection=connection,
            balanced=not unbalanced,
            solver=solver,
            prove=not no_prove,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            progress=bar,
        ),
        case,
        settings,
        as_json,
        out,
        activity="Hosting",
    )
