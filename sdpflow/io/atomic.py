"""Writing files so that a reader sees the old one or the new one, never a part."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sdpflow.errors import InputError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "is a file, not a folder" if isinstance(error, FileExistsError) else f"cannot be made: {error.strerror}"
        raise InputError(f"{folder}: {cause}") from None


def write_durably(path: Path, content: str | bytes) -> None:
    """Write a file and wait until it is on the disk, so that a full disk raises its `OSError` here and not later."""
    with path.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def writing(path: Path | str, consequence: str = "") -> Iterator[None]:
    """Report the system's refusal to write as an `InputError` that names the path and says what follows from it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}{consequence}") from None


def write_atomically(path: Path, content: str | bytes) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")  # without the file's name, which may be the longest allowed
    try:
        with writing(path):
            write_durably(temporary, content)
            temporary.replace(path)
    finally:
        with suppress(OSError):  # whatever stopped the writing may stop this too
            temporary.unlink()
