"""`sdpflow verify`."""

import json
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import sdpflow
from sdpflow.cli.options import Json, Set, Verbose, overrides
from sdpflow.cli.streams import UNSOLVED, emit, exit_status, output_reserved
from sdpflow.errors import InputError


def verify(
    file: Annotated[Path, Argument(metavar="FILE", help="What solve --certificate wrote.", show_default=False)],
    study: Annotated[str | None, Option(metavar="CASE", help="Also check that the problem is this study's.")] = None,
    settings: Set = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Check a certificate in rigorous arithmetic, with no solver."""
    with exit_status():
        if settings and study is None:
            raise InputError("--set changes a study, so it needs --study")
        with output_reserved():
            found = sdpflow.verify(file, None if study is None else sdpflow.load(study, overrides(settings)))
        emit((json.dumps(asdict(found), indent=2) if as_json else str(found)) + "\n")
    if not found.valid:
        sys.exit(UNSOLVED)
