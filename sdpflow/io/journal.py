"""A file of finished work that survives a kill: a fingerprint, then one JSON line for each piece."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from sdpflow.errors import InputError
from sdpflow.io.atomic import make_folder, write_atomically
from sdpflow.network.study import FORMAT


class Journal:
    """With no file it only remembers."""

    def __init__(self, entries: dict[int, Any], file: IO[bytes] | None = None) -> None:
        self.entries, self._file = entries, file

    def add(self, number: int, entry: Any) -> None:
        self.entries[number] = entry
        if self._file is not None:
            try:
                self._file.write(json.dumps([number, entry]).encode() + b"\n")
                self._file.flush()
                os.fsync(self._file.fileno())
            except OSError as error:
                raise InputError(f"{self._file.name}: cannot be written: {error.strerror}") from None


def _read(path: Path, fingerprint: dict[str, Any]) -> tuple[dict[int, Any], int]:
    """The entries, and the length of the whole lines. A last line with no end was cut off by a kill."""
    content = path.read_bytes()
    whole = content[: content.rfind(b"\n") + 1]
    try:
        first, *rest = map(json.loads, whole.splitlines())
        changed = [key for key in fingerprint if first.get(key) != fingerprint[key]]
        entries = dict(rest)
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{path}: is damaged, or is not the journal of a sweep; choose another folder") from None
    if changed:
        cause = f"holds a different sweep: the {changed[0]} has changed"
        raise InputError(f"{path.parent}: {cause}; choose another folder, or delete this one to start again")
    return entries, len(whole)


@contextmanager
def open_journal(folder: Path | None, fingerprint: dict[str, Any]) -> Iterator[Journal]:
    if folder is None:
        yield Journal({})
        return
    make_folder(folder)
    path, lock = folder / "sweep-journal.jsonl", FileLock(folder / ".sweep.lock")
    fingerprint = json.loads(json.dumps({"format": FORMAT} | fingerprint))
    try:
        lock.acquire(timeout=2)  # the workers of a sweep that was just killed need a moment to follow
    except Timeout:
        raise InputError(f"{folder}: another sweep is writing here") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    try:
        if not path.exists():
            write_atomically(path, json.dumps(fingerprint) + "\n")
        entries, length = _read(path, fingerprint)
        with path.open("ab") as file:
            file.truncate(length)
            yield Journal(entries, file)
    finally:
        lock.release()
