"""Everything that `--out` writes."""

import json
from contextlib import suppress
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io.study_file import companion_files, study_text
from sdpflow.report import dispatch_scripts, html, latex, plots
from sdpflow.report.inputs import read_by
from sdpflow.report.ledger import REPORT, RESERVED, RESULT, Ledger, check_writable, earlier_files, new_ledger
from sdpflow.report.plots.style import rendered
from sdpflow.report.saved import STEP_FILES, result_text
from sdpflow.report.tables import csv_tables
from sdpflow.report.text import csv_text
from sdpflow.results import blocks
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.results import Result, SolveResult, relaxations_in
from sdpflow.results.siting import SiteResult
from sdpflow.runtime.stored_steps import StepFiles, StepFolder, stored_steps
from sdpflow.study.study import Study


def check(folder: Path, study: Study | None) -> None:
    """Refuse a folder that cannot take a result of this study. Nothing is written."""
    check_writable(folder)
    reserved = [folder / name for name in RESERVED]
    for path in filter(Path.is_dir, reserved):
        raise InputError(f"{path}: is a folder, where a file has to go")
    if study is not None and (path_in_use := read_by(study, [*reserved, *earlier_files(folder)])):
        raise InputError(f"{path_in_use}: is an input of this case, and a new result in its folder would replace it")


def _spare_dispatches(result: Result, folder: Path) -> None:
    """Refuse to replace an earlier result whose dispatch.csv is the one being evaluated."""
    for path in filter(Path.is_file, getattr(result, "_files", ())):
        doomed = [*earlier_files(folder), *filter(Path.is_file, (folder / name for name in RESERVED))]
        if any(map(path.samefile, doomed)):
            raise InputError(
                f"{path}: is the dispatch being evaluated, and a new result in its folder would replace it"
            )


def _study_files(name: str, study: Study, folder: Path) -> dict[str, str]:
    return companion_files(study) | {name: study_text(study, folder)}


def _exports(result: Result, folder: Path) -> tuple[dict[str, str], list[str]]:
    """Return the files that hand the answer to another run or another program. They need the feeder itself."""
    if isinstance(result, SiteResult) and result._source is not None and result.best is not None:
        return _study_files("best.toml", result.study_for(0), folder), []
    if not isinstance(result, dispatch_scripts.Operated | ReconfigureResult):
        return {}, []
    if result._source is None:
        remark = "A result that was loaded from JSON has no feeder, so no script or study is written."
        return {}, [remark] if isinstance(result, SolveResult | ReconfigureResult) else []
    if isinstance(result, ReconfigureResult):
        planned = [period.number for period in result.periods if period.estimated_loss_kw is not None]
        studies = [_study_files(f"period-{number}.toml", result.study_for(number), folder) for number in planned]
        return {name: text for files in studies for name, text in files.items()}, []
    return dispatch_scripts.scripts(result, result._source)


def _inputs_from_python(study: Study | None, folder: Path) -> dict[str, str]:
    """A feeder or profiles that have no file get one, with a study that names them."""
    return _study_files("study.toml", study, folder) if study is not None and companion_files(study) else {}


def _matrices(result: Result) -> dict[str, bytes]:
    """Return the files of the raw blocks and their eigenvalues. A comparison's later ones carry the model's name."""
    files = {}
    for number, relaxed in enumerate(each for each in relaxations_in(result) if each._blocks):
        suffix = f"-{relaxed.model}.npz" if number else ".npz"
        eigenvalues = {name: blocks.eigenvalues(block) for name, block in relaxed._blocks.items()}
        files["blocks" + suffix] = blocks.npz(relaxed._blocks, relaxed.lines)
        files["eigenvalues" + suffix] = blocks.npz(eigenvalues, relaxed.lines)
    return files


def _earlier_steps(folder: Path) -> StepFolder | None:
    """Return the stored steps of the result that is about to be replaced. Only a long horizon has such a folder."""
    if any(folder.glob("steps-*")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            return StepFolder(folder, StepFiles.model_validate(json.loads((folder / RESULT).read_bytes())[STEP_FILES]))
    return None


def _add_files(result: Result, folder: Path, ledger: Ledger) -> list[str]:
    """Give the ledger every file of the result, and return the remarks on those that cannot be made."""
    ledger.add({RESULT: result_text(result)})
    frames = csv_tables(result).items()
    ledger.add({f"{name}.csv": csv_text(frame, frame.itertuples(index=False, name=None)) for name, frame in frames})
    ledger.add({"tables.tex": latex.tables(result)})
    ledger.add(_matrices(result))
    exports, remarks = _exports(result, folder)
    ledger.add(_inputs_from_python(result._source, folder) | exports)
    pictures = []
    for name, caption, figure in plots.drawable(result):
        files = rendered(figure)
        ledger.add({name + suffix: data for suffix, data in files.items()})
        pictures.append(html.Picture(caption, files[".png"], figure.get_figwidth(), name))
    ledger.add({REPORT: html.report(result, pictures)})
    return remarks


def write(result: Result, folder: Path) -> tuple[list[Path], list[str]]:
    """Replace the folder's result by this one. Return the files written and what the user should be told.

    Stored steps go first and an earlier result's go last, so that the JSON never points to what is not there.
    """
    check(folder, result._source)
    _spare_dispatches(result, folder)
    stored = stored_steps(result)
    with new_ledger(folder) as ledger:
        earlier = _earlier_steps(folder)
        if stored is not None:
            stored.folder.copy_to(folder)
        remarks = _add_files(result, folder, ledger)
        ledger.commit()
        if earlier is not None and (stored is None or stored.folder.files.folder != earlier.files.folder):
            earlier.remove()
    return [folder / name for name in ledger.names], remarks + ledger.remarks
