"""The steps of a long horizon, which stay on disk and are read when they are asked for."""

import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, overload

import numpy as np
from pydantic import Field

from sdpflow.errors import InputError
from sdpflow.io.atomic import make_folder, write_atomically
from sdpflow.network.caps import MAX_STEPS
from sdpflow.results.records import Operation, Part
from sdpflow.results.results import Result
from sdpflow.runtime import step_tables
from sdpflow.runtime.step_tables import BLOCKS, OUTLINES, TABLES

if TYPE_CHECKING:
    import pyarrow as pa

StepT = TypeVar("StepT", bound=Operation)

TOTALS = "totals"
"""This folder holds what each part adds to the horizon's totals. A part is finished once it has its file here."""


class StepFiles(Part):
    """What a saved result says of its steps, in their place."""

    folder: Annotated[str, Field(pattern=r"^steps-[0-9a-f]+$")]
    """It lies beside `result.json`, and is named after the study and the settings, so that no two runs mix steps."""
    count: Annotated[int, Field(ge=1, le=MAX_STEPS)]
    part_steps: Annotated[int, Field(ge=1)]
    """Each file holds so many steps."""
    summary_only: bool

    def parts(self) -> list[range]:
        """Return the steps of each file, counted from 0."""
        starts = range(0, self.count, self.part_steps)
        return [range(start, min(start + self.part_steps, self.count)) for start in starts]


class StepFolder:
    """The folder of a horizon's steps. With no parent it is temporary, and goes when the last reference to it does."""

    def __init__(self, parent: Path | None, files: StepFiles) -> None:
        self.files = files
        if parent is None:
            parent = Path(tempfile.mkdtemp(prefix="sdpflow-"))
            weakref.finalize(self, shutil.rmtree, parent, ignore_errors=True)
        self.path = parent.absolute() / files.folder

    def file(self, table: str, part: range) -> Path:
        """Return the path of one part of a table, which is named after the part's first step."""
        return self.path / table / f"{part.start + 1:06}.{'json' if table == TOTALS else 'parquet'}"

    def write(self, part: range, contents: dict[str, bytes]) -> None:
        for table, content in contents.items():
            make_folder(self.path / table)
            write_atomically(self.file(table, part), content)

    @contextmanager
    def reading(self, table: str, part: range) -> Iterator[Path]:
        """Yield the path of a file. Whatever goes wrong in making sense of it is reported as bad input."""
        path = self.file(table, part)
        try:
            yield path
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            cause = "is damaged" if path.exists() else "is missing"
            raise InputError(f"{path}: {cause}; run the same command again to make it anew") from None

    def read(self, part: range, wanted: Collection[str]) -> "dict[str, pa.Table]":
        """Read the outlines, and those of the wanted tables that have rows in this part."""
        import pyarrow.parquet as pq

        def table(name: str) -> "pa.Table":
            with self.reading(name, part) as path, pq.ParquetFile(path, page_checksum_verification=True) as file:
                return file.read(use_threads=False)

        outlines = table(OUTLINES)
        with self.reading(OUTLINES, part):
            others = step_tables.companions(outlines)
        return {OUTLINES: outlines} | {name: table(name) for name in others if name in wanted}

    def _existing(self) -> Iterator[tuple[str, range]]:
        for table in (*TABLES, TOTALS):
            yield from ((table, part) for part in self.files.parts() if self.file(table, part).is_file())

    def copy_to(self, parent: Path) -> None:
        """Copy the steps into another folder, after checking that every part can be read."""
        target = StepFolder(parent, self.files)
        if target.path.resolve() == self.path.resolve():
            return
        for part in self.files.parts():
            self.read(part, TABLES)  # a copy with a hole in it must not pass for a whole one
        for table, part in self._existing():
            target.write(part, {table: self.file(table, part).read_bytes()})

    def remove(self) -> None:
        """Remove only the files that sdpflow puts here, and the folders if that leaves them empty."""
        for table, part in self._existing():
            with suppress(OSError):
                self.file(table, part).unlink()
        for folder in (*(self.path / table for table in (*TABLES, TOTALS)), self.path):
            with suppress(OSError):
                folder.rmdir()


class StoredSteps(Sequence[StepT]):
    """This stands in for the list of a result's steps. Only the part that was last read is in memory."""

    def __init__(self, folder: StepFolder, kind: type[StepT], tables: Collection[str] = step_tables.DETAILS) -> None:
        self.folder = folder
        self._kind = kind
        self._tables = tables
        self._parts = folder.files.parts()
        self._open: tuple[range, dict[str, pa.Table]] = (range(0), {})

    def _part_of(self, index: int) -> range:
        return self._parts[index // self.folder.files.part_steps]

    def _step(self, index: int) -> StepT:
        """Decode one step, and read its part from disk unless that is the one in memory."""
        part, tables = self._open
        if index not in part:
            part = self._part_of(index)
            tables = self.folder.read(part, self._tables)
            self._open = (part, tables)
        with self.folder.reading(OUTLINES, part):
            return self._kind.model_validate(step_tables.decode(tables, index + 1))

    @overload
    def __getitem__(self, index: int) -> StepT: ...

    @overload
    def __getitem__(self, index: slice) -> list[StepT]: ...

    def __getitem__(self, index: int | slice) -> StepT | list[StepT]:
        chosen = range(len(self))[index]
        return self._step(chosen) if isinstance(chosen, int) else [self._step(each) for each in chosen]

    def __len__(self) -> int:
        return self.folder.files.count

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence) or len(other) != len(self):
            return False
        return all(mine == theirs for mine, theirs in zip(self, other, strict=True))

    def __repr__(self) -> str:
        return f"<{len(self):,} steps in {self.folder.path}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the steps themselves, since a pickle may outlive the folder."""
        return list, (), None, iter(self)

    def only(self, tables: Collection[str]) -> "StoredSteps[StepT]":
        return StoredSteps(self.folder, self._kind, tables)

    def block(self, line: str, index: int) -> np.ndarray:
        part = self._part_of(index)
        tables = self.folder.read(part, [BLOCKS])
        with self.folder.reading(BLOCKS, part):
            packed = {row["line"]: row["packed"] for row in step_tables.rows_of(tables[BLOCKS], index + 1)}
            return step_tables.unpacked(packed[line])


def outlines(steps: Sequence[StepT], *tables: str) -> Sequence[StepT]:
    """Return the steps with only their figures and these details, which is far quicker for stored ones."""
    return steps.only(tables) if isinstance(steps, StoredSteps) else steps


def stored_steps(result: Result) -> StoredSteps | None:
    """Return the result's steps if they are on disk, and otherwise None."""
    steps = getattr(result, "steps", None)
    return steps if isinstance(steps, StoredSteps) else None
