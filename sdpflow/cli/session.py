"""What every command that computes does around its call: load, check `--out`, save, print and exit."""

import logging
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import sdpflow
from sdpflow.cli.options import overrides
from sdpflow.cli.require import check_requirement, shortfall
from sdpflow.cli.streams import UNSOLVED, emit, exit_status, output_reserved, tell
from sdpflow.report.ledger import REPORT

if TYPE_CHECKING:
    from sdpflow.report.progress import Bar

logger = logging.getLogger(__name__)


def _save(result: "sdpflow.Result", out: Path, *, quietly: bool) -> list[str]:
    """Write the result to its folder, and return what the user should be told."""
    from sdpflow.report import folder

    logger.info("Writing the result to %s", out)
    with output_reserved():
        written, remarks = folder.write(result, out)
    return remarks if quietly else [*remarks, f"Wrote {len(written)} files to {out}; start with {out / REPORT}"]


def _shown(result: "sdpflow.Result", lines_after: int, *, details: bool) -> str:
    from sdpflow.report import content, terminal

    if details:
        return terminal.render(content.page(result), sys.stdout)
    return terminal.render_screen(content.screen(result), sys.stdout, lines_after)


def answer(
    compute: "Callable[[sdpflow.Study, Bar], sdpflow.Result]",
    case: str,
    settings: list[str] | None,
    as_json: bool,
    out: Path | None,
    *,
    activity: str,
    counted: bool = True,
    optimises: bool = True,
    shorthands: dict[str, Any] | None = None,
    details: bool = True,
    require: str | None = None,
) -> None:
    """Load a case, compute its result, save it and print it.

    `shorthands` are the study keys that have options of their own, None where the option is not given.
    """
    with exit_status():
        check_requirement(require, optimises=optimises)
        from sdpflow.conic import memory
        from sdpflow.report.progress import Bar
        from sdpflow.report.saved import whole_text

        given = {key: value for key, value in (shorthands or {}).items() if value is not None}
        with output_reserved():
            logger.info("Reading %s", case)
            with memory.for_optimising(optimises):
                study = sdpflow.load(case, overrides(settings) | given)
            if out is not None:
                from sdpflow.report import folder

                folder.check(out, study)
            logger.info("%s: %s", activity, study.name)
            with Bar(activity, counted=counted) as bar:
                result = compute(study, bar)
        unmet = shortfall(result, require)
        remarks: list[str] = []
        try:
            remarks = [] if out is None else _save(result, out, quietly=as_json)
        finally:  # the answer may have taken hours, so a folder that cannot take it must not lose it
            remarks += [unmet] if unmet else []
            for text in whole_text(result) if as_json else [_shown(result, len(remarks), details=details)]:
                emit(text)
        for remark in remarks:
            tell(remark)
    if unmet or result.status != "solved":
        sys.exit(UNSOLVED)
