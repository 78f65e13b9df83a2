"""A result as JSON text, and back again."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError
from pydantic_core import PydanticSerializationError, to_json

from sdpflow.errors import InputError
from sdpflow.io.text import read_text
from sdpflow.results import blocks
from sdpflow.results.results import FlowStep, PowerFlowResult, Result, SolveResult, SolveStep, relaxations_in
from sdpflow.runtime.stored_steps import StepFiles, StepFolder, StoredSteps, stored_steps
from sdpflow.study.study import FORMAT

ResultT = TypeVar("ResultT", bound=Result)

STEP_FILES = "step_files"
"""With this key a saved result points to its steps, if they are not in its JSON."""
_BEYOND_ASCII = re.compile(r"[^\0-~]+")


def _text(document: dict[str, Any]) -> str:
    """Write a document as indented JSON in ASCII.

    Python's own encoder takes half as long over a step as solving it does. So it gets only what Pydantic's would not
    treat alike: a file name that is not Unicode, and a number that is not finite, which is an error.
    """
    with suppress(PydanticSerializationError):
        text = to_json(document, indent=1).decode()
        if "NaN" not in text and "Infinity" not in text:
            return _BEYOND_ASCII.sub(lambda found: json.dumps(found[0])[1:-1], text)
    return json.dumps(document, indent=1, allow_nan=False)


def _without_steps(result: Result) -> dict[str, Any]:
    return result.model_copy(update={"steps": []}).to_dict()


def result_text(result: Result) -> str:
    """Return the JSON as it is saved, where steps that are on disk stay in their files."""
    stored = stored_steps(result)
    if stored is None:
        return "".join(whole_text(result))
    return _text(_without_steps(result) | {STEP_FILES: stored.folder.files.model_dump()}) + "\n"


def whole_text(result: Result) -> Iterator[str]:
    """Yield the JSON with every step in it, in pieces, so that it need never be in memory at once."""
    if not isinstance(result, PowerFlowResult | SolveResult) or not result.steps:
        yield _text(result.to_dict()) + "\n"
        return
    head, tail = _text(_without_steps(result)).split('\n "steps": []')
    yield head + '\n "steps": ['
    for index, step in enumerate(result.steps):
        yield ((",\n" if index else "\n") + _text(step.model_dump(mode="json"))).replace("\n", "\n  ")
    yield f"\n ]{tail}\n"


def _with_steps(result: ResultT, folder: Path, files: StepFiles) -> ResultT:
    kind = FlowStep if isinstance(result, PowerFlowResult) else SolveStep
    step_folder = StepFolder(folder, files)
    if not step_folder.path.is_dir():
        raise InputError(f"{step_folder.path}: is missing; it holds the steps of the result beside it")
    return result.model_copy(update={"steps": StoredSteps(step_folder, kind)})


def read_result(path: Path, kinds: Mapping[str, type[ResultT]]) -> ResultT:
    """Read a saved result as an instance of the class that `kinds` gives for its `kind`."""
    with suppress(OSError):  # reading it gives the cause
        path = path / "result.json" if path.is_dir() else path
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: line {error.lineno}: not JSON: {error.msg}") from None
    if not isinstance(data, dict) or not isinstance(data.get("kind"), str) or data["kind"] not in kinds:
        raise InputError(f"{path}: is not an sdpflow result")
    if data.get("format") != FORMAT:
        raise InputError(f"{path}: format: this release of sdpflow reads format {FORMAT}, not {data.get('format')}")
    files = data.pop(STEP_FILES, None) if data["kind"] in ("pf", "solve") else None
    try:
        result = kinds[data["kind"]].model_validate(data)
        if files is not None:
            return _with_steps(result, path.parent, StepFiles.model_validate(files))
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
    for relaxed in relaxations_in(result):
        relaxed._blocks = blocks.read_blocks(path.parent, relaxed.lines)
    return result
