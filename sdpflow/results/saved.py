"""A result as JSON text, and back again."""

import json
from pathlib import Path

from pydantic import ValidationError

from sdpflow.errors import InputError
from sdpflow.io.text import read_text
from sdpflow.network.study import FORMAT
from sdpflow.results import blocks
from sdpflow.results.results import (
    STEP_FILES,
    FlowStep,
    PowerFlowResult,
    Result,
    SolveStep,
    relaxations_in,
    result_text,
    whole_text,
)
from sdpflow.results.stored_steps import StepFiles, StepFolder, StoredSteps

__all__ = ["STEP_FILES", "read_result", "result_text", "whole_text"]


def _kinds() -> dict[str, type[Result]]:
    return {kind.model_fields["kind"].default: kind for kind in Result.__subclasses__()}


def _with_steps(result: Result, folder: Path, files: StepFiles) -> Result:
    kind = FlowStep if isinstance(result, PowerFlowResult) else SolveStep
    step_folder = StepFolder(folder, files)
    if not step_folder.path.is_dir():
        raise InputError(f"{step_folder.path}: is missing; it holds the steps of the result beside it")
    return result.model_copy(update={"steps": StoredSteps(step_folder, kind)})


def read_result(path: Path) -> Result:
    path = path / "result.json" if path.is_dir() else path
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not JSON: {error.msg}") from None
    if not isinstance(data, dict) or not isinstance(data.get("kind"), str) or data["kind"] not in _kinds():
        raise InputError(f"{path}: is not an sdpflow result")
    if data.get("format") != FORMAT:
        raise InputError(f"{path}: format: this release of sdpflow reads format {FORMAT}, not {data.get('format')}")
    files = data.pop(STEP_FILES, None) if data["kind"] in ("pf", "solve") else None
    try:
        result = _kinds()[data["kind"]].model_validate(data)
        if files is not None:
            return _with_steps(result, path.parent, StepFiles.model_validate(files))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    for relaxed in relaxations_in(result):
        relaxed._blocks = blocks.read_blocks(path.parent, relaxed.lines)
    return result
