"""The arguments that commands share, and the reading of KEY=VALUE pairs."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sdpflow.cli.verbose import show_log
from sdpflow.errors import InputError

Case = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A built-in name, a study file (.toml), an OpenDSS master file, a MATPOWER case (.m) or a "
        "pandapower net (.json).",
        show_default=False,
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Details = Annotated[bool, Option("--details", help="Print every table and note that the first screen leaves out.")]
Out = Annotated[
    Path | None, Option("--out", metavar="DIR", help="Write the JSON, CSV tables, figures and report.html here.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a study key, as in objective.loss=0.1. May be repeated."),
]
Solver = Annotated[str, Option("--solver", metavar="NAME", help="auto, native, clarabel, scs, picos or cvxpy:NAME.")]
Jobs = Annotated[int, Option("--jobs", metavar="N", help="The number of local processes.")]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")]
SummaryOnly = Annotated[
    bool, Option("--summary-only", help="Of each step of a horizon, keep only its figures, dispatch and violations.")
]
NoProve = Annotated[
    bool, Option("--no-prove", help="Give the relaxation's verdict and bound, with no proof beside them.")
]
NoRecover = Annotated[
    bool, Option("--no-recover", help="Return an inexact relaxation's own dispatch, with no search and no proof.")
]
Verbose = Annotated[
    bool, Option("--verbose", callback=show_log, help="Show the stages and the solver's iterations on standard error.")
]
"""Its callback does the work, so a command only has to list it."""


def _split(option: str, text: str, value_name: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    if not value or not all(key.split(".")):
        raise InputError(f'{option} "{text}": should be KEY={value_name}')
    return key, value


def pairs(option: str, texts: list[str] | None, value_name: str) -> dict[str, str] | None:
    """The values of a repeated option by key, each key once."""
    found: dict[str, str] = {}
    for key, value in (_split(option, text, value_name) for text in texts or ()):
        if key in found:
            raise InputError(f'{option}: "{key}" is given twice')
        found[key] = value
    return found or None


def overrides(texts: list[str] | None) -> dict[str, Any]:
    """The values of `--set`. Of two for one key the later holds."""
    from sdpflow.io.typed_values import parse_value

    return {key: parse_value(value) for key, value in (_split("--set", text, "VALUE") for text in texts or ())}
