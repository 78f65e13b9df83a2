"""`sdpflow site`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import sdpflow
from sdpflow.cli.options import Case, Jobs, Json, Set, Solver, Verbose
from sdpflow.cli.require import Require
from sdpflow.cli.session import answer


def site(
    case: Case,
    sop: Annotated[
        str | None, Option(metavar="NAME", help="The study's soft open point to move, or a name for a new one.")
    ] = None,
    kva: Annotated[
        list[str] | None,
        Option(metavar="LIST", help="Ratings per phase, as in 250,500. By default its own; a new one needs this."),
    ] = None,
    loss_coefficient: Annotated[
        float | None, Option(metavar="SHARE", help="Each converter's loss over its apparent power, as in 0.02.")
    ] = None,
    kva_cost: Annotated[
        float | None, Option(metavar="COST", help="The cost of a kVA on each phase, which objective.capital weighs.")
    ] = None,
    dc_link: Annotated[str | None, Option(metavar="per-phase|shared", help="How its phases are joined.")] = None,
    pair: Annotated[
        list[str] | None,
        Option("--pair", metavar="BUS,BUS", help="A place to try. May be repeated. [default: the open ties]"),
    ] = None,
    all_pairs: Annotated[bool, Option("--all-pairs", help="Try every pair of three-phase buses.")] = False,
    within: Annotated[
        float | None, Option(metavar="DISTANCE", help="Try the pairs this close, in the units of the coordinates.")
    ] = None,
    hops: Annotated[int | None, Option(metavar="N", help="Try the pairs at most N branches apart.")] = None,
    top: Annotated[int, Option(metavar="N", help="How many leading places to find in a long list.")] = 5,
    max_solves: Annotated[int, Option(metavar="N", help="The budget for a long list, at each rating.")] = 120,
    exhaustive: Annotated[bool, Option("--exhaustive", help="Solve every place, with no screening.")] = False,
    solver: Solver = "auto",
    no_prove: Annotated[bool, Option("--no-prove", help="Use only the bounds of the branch-flow SDP.")] = False,
    jobs: Jobs = 1,
    settings: Set = None,
    require: Require = None,
    as_json: Json = False,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write the result here, and keep each solve. Run again to resume.")
    ] = None,
    verbose: Verbose = False,
) -> None:
    """Rank places for a soft open point."""
    answer(
        lambda study, bar: sdpflow.site(
            study,
            sop,
            pairs=pair or None,
            all_pairs=all_pairs,
            within=within,
            hops=hops,
            kva=",".join(kva) if kva else None,
            loss_coefficient=loss_coefficient,
            kva_cost=kva_cost,
            dc_link=dc_link,
            top=top,
            max_solves=max_solves,
            exhaustive=exhaustive,
            solver=solver,
            prove=not no_prove,
            jobs=jobs,
            out=out,
            progress=bar,
        ),
        case,
        settings,
        as_json,
        out,
        activity="Siting",
        require=require,
    )
