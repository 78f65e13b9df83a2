"""Writing files so that a reader sees the old one or the new one, never a part."""

import os
import uuid
from contextlib import suppress
from pathlib import Path

from sdpflow.errors import InputError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "is a file, not a folder" if isinstance(error, FileExistsError) else f"cannot be made: {error.strerror}"
        raise InputError(f"{folder}: {cause}") from None


def write_atomically(path: Path, content: str | bytes) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")  # without the file's name, which may be the longest allowed
    try:
        with temporary.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        with suppress(OSError):  # whatever stopped the writing may stop this too
            temporary.unlink()
