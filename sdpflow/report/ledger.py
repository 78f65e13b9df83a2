"""An output folder that knows which of its files sdpflow wrote.

A list of checksums, as `sha256sum` writes them, tells an earlier result, which goes, from the user's files, which stay.
"""

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io.atomic import make_folder, write_atomically

LEDGER = "sdpflow-files.txt"
RESULT = "result.json"
REPORT = "report.html"
RESERVED = (LEDGER, RESULT, REPORT)
"""These names are replaced whoever wrote them."""
_ENTRY = re.compile(r"^([0-9a-f]{64})  ((?:[\w-]+/)?[\w-]+\.\w+)$", re.MULTILINE)


def _is_there(path: Path) -> bool:
    """Raises OSError for a name that the system refuses. From Python 3.14 on, `Path.exists` calls that absent."""
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def check_writable(folder: Path) -> None:
    """Refuse a folder that could not be made or written to, without making it."""
    try:
        nearest = next((path for path in (folder, *folder.absolute().parents) if _is_there(path)), folder)
        for name in folder.parts:  # below a missing folder the system does not look at the names
            _is_there(nearest / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used: {error.strerror}") from None
    if not nearest.is_dir():
        raise InputError(f"{nearest}: is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: cannot be written to")


def earlier_files(folder: Path) -> list[Path]:
    """The files that sdpflow wrote here and that nobody has changed since."""
    found = []
    with suppress(OSError):
        for checksum, name in _ENTRY.findall((folder / LEDGER).read_text("utf-8", "replace")):
            path = folder / name
            inside = path.is_file() and path.resolve() == folder.resolve() / name
            if inside and hashlib.sha256(path.read_bytes()).hexdigest() == checksum:
                found.append(path)
    return found


class Ledger:
    """Opening one clears the earlier result away, so that an interrupted run leaves no mixture of two."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.remarks: list[str] = []
        self._checksums: dict[str, str] = {}
        make_folder(folder)
        for path in earlier_files(folder):
            if path.name != RESULT:
                try:
                    path.unlink(missing_ok=True)
                except OSError as error:
                    raise InputError(f"{path}: cannot be removed: {error.strerror}") from None
            if path.parent != folder:
                with suppress(OSError):
                    path.parent.rmdir()

    @property
    def names(self) -> list[str]:
        return list(self._checksums)

    def _free(self, name: str) -> str:
        """The name itself, or if a file of the user's has it, another."""
        wish = Path(name)
        free = wish
        count = 0
        while name not in RESERVED and os.path.lexists(self.folder / free):
            count += 1
            free = wish.with_stem(f"{wish.stem}-sdpflow{count if count > 1 else ''}")
        if count:
            self.remarks.append(f"{self.folder / name} is your own file and is kept; this result's is {free.name}.")
        return free.as_posix()

    def add(self, files: Mapping[str, str | bytes]) -> None:
        """Write files, each atomically. They are listed first, so that the next run knows them even after a crash."""
        contents = {self._free(name): data.encode() if isinstance(data, str) else data for name, data in files.items()}
        self._checksums |= {name: hashlib.sha256(data).hexdigest() for name, data in contents.items()}
        write_atomically(self.folder / LEDGER, "".join(f"{sha}  {name}\n" for name, sha in self._checksums.items()))
        for name, data in contents.items():
            make_folder((self.folder / name).parent)
            write_atomically(self.folder / name, data)
