"""A file of finished work that survives a kill: a fingerprint, then one JSON line for each piece."""

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from sdpflow._version import __version__
from sdpflow.errors import InputError
from sdpflow.io.atomic import make_folder, write_atomically, writing
from sdpflow.study.study import FORMAT, Settings

_RELEASE = "release of sdpflow"

Fingerprint = dict[str, Any]
"""A fingerprint holds whatever makes two runs the same work. Each key names its part in a message."""
Key = int | str
"""A key tells the pieces of the work apart."""


class Journal:
    """The entries of finished work. Each is appended to an unbuffered file as it comes, if there is a file."""

    def __init__(self, entries: dict[Key, Any], file: IO[bytes] | None = None, release: str = __version__) -> None:
        self.entries = entries
        self.release = release
        """This release of sdpflow started the journal."""
        self._file = file

    def add(self, number: Key, entry: Any) -> None:
        """Keep an entry, and append it to the file on disk before returning."""
        self.entries[number] = entry
        if self._file is None:
            return
        line = json.dumps([number, entry]).encode() + b"\n"
        with writing(self._file.name, "; what it holds is kept, so make room and run the same command again"):
            while line:  # a disk that is nearly full takes only a part
                line = line[self._file.write(line) :]
            os.fsync(self._file.fileno())


def _with_defaults(study: Any) -> Any:
    """Return a study as this release records it. An earlier one wrote none of the keys that have been added since."""
    try:
        return Settings.parse(study, "the journal").to_dict()
    except InputError:
        return study


def _read(path: Path, fingerprint: Fingerprint, work: str) -> tuple[Fingerprint, dict[Key, Any], int]:
    """Return the first line, the entries, and the length of the whole lines. A line with no end was cut off."""
    content = path.read_bytes()
    whole = content[: content.rfind(b"\n") + 1]
    try:
        first, *rest = map(json.loads, whole.splitlines())
        first["study"] = _with_defaults(first["study"])
        entries = dict(rest)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path}: is damaged, or is not the journal of a {work}; choose another folder") from None
    changed = [key for key, value in fingerprint.items() if first.get(key, value) != value]
    if changed:
        cause = f"holds a different {work}: the {changed[0]} has changed"
        raise InputError(f"{path.parent}: {cause}; choose another folder, or delete this one to start again")
    return first, entries, len(whole)


@contextmanager
def open_journal(folder: Path | None, fingerprint: Fingerprint, work: str = "sweep") -> Iterator[Journal]:
    """A key of `fingerprint` that an earlier release did not record is taken to match. `work` names the file."""
    if folder is None:
        yield Journal({})
        return
    make_folder(folder)
    path = folder / f"{work}-journal.jsonl"
    lock = FileLock(folder / f".{work}.lock")
    fingerprint = json.loads(json.dumps({"format": FORMAT} | fingerprint))
    try:
        lock.acquire(timeout=2)  # the workers of a sweep that was just killed need a moment to follow
    except Timeout:
        raise InputError(f"{folder}: another {work} is writing here") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    with ExitStack() as stack:
        stack.callback(lock.release)
        with writing(path):
            if not path.exists():
                write_atomically(path, json.dumps(fingerprint | {_RELEASE: __version__}) + "\n")
            first, entries, length = _read(path, fingerprint, work)
            file = stack.enter_context(path.open("ab", buffering=0))
            file.truncate(length)
        yield Journal(entries, file, first.get(_RELEASE, __version__))
