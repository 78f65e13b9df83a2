"""An output folder that knows which of its files sdpflow wrote.

A list of checksums, as `sha256sum` writes them, tells an earlier result, which goes, from the user's files, which stay.
A new result is written aside in full, and only then takes the earlier one's place. So a full disk, Ctrl-C or a second
run into the same folder leaves one whole result.
"""

import hashlib
import os
import re
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io.atomic import make_folder, write_durably, writing

LEDGER = "sdpflow-files.txt"
RESULT = "result.json"
REPORT = "report.html"
RESERVED = (LEDGER, RESULT, REPORT)
"""These names are replaced whoever wrote them."""
_ASIDE = ".sdpflow-new"
"""The files of a new result wait in this subfolder until all of them are written."""
_INTACT = "; nothing in the folder was replaced"
_ENTRY = re.compile(r"^([0-9a-f]{64})  ((?:[\w-]+/)?[\w-]+\.\w+)$", re.MULTILINE)


def _is_there(path: Path) -> bool:
    """Whether a path exists. It raises OSError for a name that the system refuses. From Python 3.14 on, `Path.exists`
    calls that absent."""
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
    """Return the files that sdpflow wrote here and that nobody has changed since."""
    found = []
    with suppress(OSError):
        for checksum, name in _ENTRY.findall((folder / LEDGER).read_text("utf-8", "replace")):
            path = folder / name
            inside = path.is_file() and path.resolve() == folder.resolve() / name
            if inside and hashlib.sha256(path.read_bytes()).hexdigest() == checksum:
                found.append(path)
    return found


@contextmanager
def _one_writer(folder: Path) -> Iterator[None]:
    """Wait until no other run is saving here. Where the folder itself can be locked, no lock file is left behind."""
    with ExitStack() as stack:
        locked = False
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # a network drive may lock only files
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # a forked worker would keep it
                locked = True
        if not locked:
            from filelock import FileLock

            with writing(folder):
                stack.enter_context(FileLock(folder / ".sdpflow.lock"))
        yield


class Ledger:
    """The files of a new result. `add` writes them aside, and `commit` puts them in the earlier result's place."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.remarks: list[str] = []
        self._earlier = set(earlier_files(folder))
        self._checksums: dict[str, str] = {}

    @property
    def names(self) -> list[str]:
        return list(self._checksums)

    def _is_the_users(self, name: Path) -> bool:
        path = self.folder / name
        return str(name) not in RESERVED and os.path.lexists(path) and path not in self._earlier

    def _free(self, name: str) -> str:
        """Return the name itself, or another if a file of the user's has it."""
        wish = Path(name)
        free = wish
        count = 0
        while self._is_the_users(free):
            count += 1
            free = wish.with_stem(f"{wish.stem}-sdpflow{count if count > 1 else ''}")
        if count:
            self.remarks.append(f"{self.folder / name} is your own file and is kept; this result's is {free.name}.")
        return free.as_posix()

    def _aside(self, name: str) -> Path:
        return self.folder / _ASIDE / name

    def _write_aside(self, name: str, content: bytes) -> None:
        with writing(self.folder / name, _INTACT):
            self._aside(name).parent.mkdir(exist_ok=True)
            write_durably(self._aside(name), content)

    def add(self, files: Mapping[str, str | bytes]) -> None:
        for wish, data in files.items():
            name = self._free(wish)
            content = data.encode() if isinstance(data, str) else data
            self._write_aside(name, content)
            self._checksums[name] = hashlib.sha256(content).hexdigest()

    def _swap(self) -> None:
        """Remove and rename, which needs no space. It may be repeated, and then does whatever is left."""
        for path in self._earlier - {self.folder / name for name in self.names}:
            with writing(path):
                path.unlink(missing_ok=True)
            if path.parent != self.folder:
                with suppress(OSError):
                    path.parent.rmdir()
        for name in (*self.names, LEDGER):
            with writing(self.folder / name):
                if self._aside(name).exists():
                    (self.folder / name).parent.mkdir(exist_ok=True)
                    self._aside(name).replace(self.folder / name)

    def commit(self) -> None:
        """Put the new result in the place of the old. During the swap the list names the files of both results, so that
        the next run knows them after a crash."""
        listed = "".join(f"{checksum}  {name}\n" for name, checksum in self._checksums.items()).encode()
        self._write_aside(LEDGER, listed)
        for subfolder in {(self.folder / name).parent for name in self.names}:
            make_folder(subfolder)
        with writing(self.folder / LEDGER, _INTACT):
            both = (self.folder / LEDGER).read_bytes() + listed if self._earlier else listed
            write_durably(self._aside(".both"), both)
            self._aside(".both").replace(self.folder / LEDGER)
        try:
            self._swap()
        except KeyboardInterrupt:
            self._swap()
            raise


@contextmanager
def new_ledger(folder: Path) -> Iterator[Ledger]:
    """Reserve a folder for one new result. Whatever is not committed by the end is thrown away."""
    make_folder(folder)
    with _one_writer(folder):
        shutil.rmtree(folder / _ASIDE, ignore_errors=True)  # a run that was killed leaves it
        try:
            with writing(folder, _INTACT):
                (folder / _ASIDE).mkdir()
            yield Ledger(folder)
        finally:
            shutil.rmtree(folder / _ASIDE, ignore_errors=True)
