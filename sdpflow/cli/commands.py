"""The commands and their options."""

import json
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option, Typer

import sdpflow
from sdpflow.cli.evaluate import evaluate
from sdpflow.cli.host import host
from sdpflow.cli.inspect import inspect
from sdpflow.cli.options import (
    Case,
    Details,
    Jobs,
    Json,
    NoProve,
    NoRecover,
    Out,
    Scheduler,
    Set,
    Solver,
    SummaryOnly,
    Verbose,
    overrides,
    pairs,
)
from sdpflow.cli.require import Require, RequireFeasible
from sdpflow.cli.session import answer
from sdpflow.cli.site import site
from sdpflow.cli.streams import emit, exit_status, output_reserved, tell
from sdpflow.cli.verify import verify
from sdpflow.errors import InputError
from sdpflow.report.ledger import RESERVED
from sdpflow.workflows.solve.registry import MODELS, SDP

_MODEL_NAMES = ", ".join(MODELS)

app = Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 answered, 1 infeasible, not converged or short of --require, 2 bad input.",
)


@app.callback(invoke_without_command=True)
def _root(
    context: Context, version: Annotated[bool, Option("--version", help="Print the version and exit.")] = False
) -> None:
    """The SDP relaxation of optimal power flow on unbalanced feeders, with a verdict and a bound.

    Start with: sdpflow solve ieee123-sop
    """
    if version or context.invoked_subcommand is None:
        with exit_status():
            emit(f"sdpflow {sdpflow.__version__}\n" if version else context.get_help() + "\n")
        raise Exit


@app.command()
def cases(
    as_json: Json = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the list here, as JSON and CSV.")] = None,
    verbose: Verbose = False,
) -> None:
    """List the built-in cases."""
    with exit_status():
        from sdpflow.report import case_list, terminal

        if out is not None:
            for remark in case_list.write(out):
                tell(remark)
        emit(case_list.json_text() if as_json else terminal.render(case_list.page(), sys.stdout))


app.command()(inspect)


@app.command()
def pf(
    case: Case,
    model: Annotated[str, Option(metavar="ac|linear", help="linear adds the linear power flow and its error.")] = "ac",
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    summary_only: SummaryOnly = False,
    settings: Set = None,
    require: RequireFeasible = None,
    details: Details = False,
    as_json: Json = False,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """Run the exact AC power flow with controllable devices idle."""
    with exit_status():
        if model not in ("ac", "linear"):
            raise InputError(f'--model: a power flow is "ac" or "linear", not "{model}"')
    answer(
        lambda study, bar: sdpflow.power_flow(
            study,
            linear=model == "linear",
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            summary_only=summary_only,
            progress=bar,
        ),
        case,
        settings,
        as_json,
        out,
        activity="Power flow",
        details=details,
        require=require,
        optimises=False,
    )


@app.command()
def solve(
    case: Case,
    model: Annotated[str, Option(metavar="NAME", help=f"One of {_MODEL_NAMES}.")] = SDP.name,
    solver: Solver = "auto",
    no_recover: NoRecover = False,
    no_prove: NoProve = False,
    certificate: Annotated[
        Path | None, Option(metavar="FILE", help="Write the proof here, for verify; gzipped if it ends in .gz.")
    ] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    summary_only: SummaryOnly = False,
    settings: Set = None,
    require: Require = None,
    details: Details = False,
    as_json: Json = False,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """Optimise the dispatch and check it in the AC power flow."""
    if certificate and out and certificate.resolve() in [(out / name).resolve() for name in RESERVED]:
        with exit_status():
            raise InputError(f"--certificate: --out writes {certificate} itself; choose another name")
    answer(
        lambda study, bar: sdpflow.solve(
            study,
            model,
            solver,
            recover=not no_recover,
            prove=not no_prove,
            certificate=certificate,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            summary_only=summary_only,
            progress=bar,
        ),
        case,
        settings,
        as_json,
        out,
        activity="Solving",
        details=details,
        require=require,
    )


app.command()(verify)


@app.command()
def compare(
    case: Case,
    model: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="socp or local adds that model. Naming any other runs just the SDP and those named."
        ),
    ] = None,
    solver: Solver = "auto",
    no_prove: NoProve = False,
    jobs: Jobs = 1,
    settings: Set = None,
    require: Require = None,
    details: Details = False,
    as_json: Json = False,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """Set no control, SDP, linear and iterative side by side."""
    answer(
        lambda study, bar: sdpflow.compare(
            study, solver, models=model or (), prove=not no_prove, jobs=jobs, progress=bar
        ),
        case,
        settings,
        as_json,
        out,
        activity="Comparing",
        details=details,
        require=require,
    )


app.command()(evaluate)


@app.command()
def sweep(
    case: Case,
    out: Annotated[Path, Option(metavar="DIR", help="Where rows are kept as they finish. Run again to resume.")],
    vary: Annotated[
        list[str] | None,
        Option(metavar="KEY=SPEC", help="One axis of the grid: 1,2,5 or 0:1:11 or log:1e-3:10:9. May be repeated."),
    ] = None,
    random: Annotated[
        list[str] | None, Option(metavar="KEY=LOW:HIGH", help="Draw this key at random. May be repeated.")
    ] = None,
    samples: Annotated[int, Option(metavar="N", help="The number of random scenarios.")] = 0,
    seed: Annotated[int, Option(metavar="N", help="The seed of the random scenarios.")] = 0,
    bisect: Annotated[
        list[str] | None,
        Option(metavar="KEY=[log:]LOW:HIGH", help="Find the value of this key at which exactness is lost."),
    ] = None,
    model: Annotated[
        list[str] | None,
        Option(metavar="NAME", help=f"Any of {_MODEL_NAMES}; repeated or separated by commas. [default: {SDP.name}]"),
    ] = None,
    solver: Solver = "auto",
    no_recover: NoRecover = False,
    no_prove: NoProve = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    settings: Set = None,
    require: Require = None,
    details: Details = False,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Map exactness over a grid, random scenarios or by bisection."""
    with exit_status():
        axes, drawn = pairs("--vary", vary, "SPEC"), pairs("--random", random, "LOW:HIGH")
        halved = pairs("--bisect", bisect, "LOW:HIGH")
    answer(
        lambda study, bar: sdpflow.sweep(
            study,
            axes,
            random=drawn,
            samples=samples,
            seed=seed,
            bisect=halved,
            models=model or [SDP.name],
            solver=solver,
            recover=not no_recover,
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
        activity="Sweeping",
        details=details,
        require=require,
    )


app.command()(site)
app.command()(host)


@app.command()
def reconfigure(
    case: Case,
    solver: Annotated[str, Option(metavar="NAME", help="auto, scip, highs or cvxpy:NAME.")] = "auto",
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For each period; sets reconfiguration.time_limit_s.")
    ] = None,
    gap: Annotated[
        float | None, Option(metavar="SHARE", help="Stop at this relative gap; sets reconfiguration.mip_gap.")
    ] = None,
    jobs: Jobs = 1,
    settings: Set = None,
    require: Require = None,
    details: Details = False,
    as_json: Json = False,
    out: Out = None,
    verbose: Verbose = False,
) -> None:
    """Choose the switches, taps and watt-var curves of least loss."""
    answer(
        lambda study, bar: sdpflow.reconfigure(study, solver, jobs=jobs, progress=bar),
        case,
        settings,
        as_json,
        out,
        activity="Reconfiguring",
        details=details,
        require=require,
        counted=False,
        shorthands={"reconfiguration.time_limit_s": time_limit, "reconfiguration.mip_gap": gap},
    )


@app.command()
def convert(
    case: Case,
    output: Annotated[
        Path, Argument(metavar="OUTPUT", help="A name that ends in .toml (sdpflow's feeder format) or .dss (OpenDSS).")
    ],
    force: Annotated[bool, Option("--force", help="Replace OUTPUT if it exists. An input is never replaced.")] = False,
    settings: Set = None,
    as_json: Json = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder that OUTPUT is relative to.")] = None,
    verbose: Verbose = False,
) -> None:
    """Write a case's feeder in sdpflow's format or as OpenDSS."""
    with exit_status():
        from sdpflow.report import conversion, terminal

        with output_reserved():
            document = conversion.convert(sdpflow.load(case, overrides(settings)), (out or Path()) / output, force)
        emit(
            json.dumps(document, indent=1) + "\n" if as_json else terminal.render(conversion.page(document), sys.stdout)
        )
