"""The raw blocks of a relaxation as NumPy's .npz files, which lie beside a result's JSON."""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from sdpflow.network.caps import MAX_FILE_BYTES
from sdpflow.results.records import LineRank

_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)

Blocks = dict[str, np.ndarray]
"""Each line's block is (size, size), or over a horizon (steps, size, size) with NaN for a step with no solution."""


def stacked(steps: Sequence[Mapping[str, np.ndarray]]) -> Blocks:
    """Stack the blocks of a horizon's steps."""
    solved = next((step for step in steps if step), {})
    return {
        name: np.array([step[name] if step else np.full_like(block, np.nan) for step in steps])
        for name, block in solved.items()
    }


def eigenvalues(blocks: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of a block or of a stack of them, the largest in size first."""
    values = np.linalg.eigvalsh(np.nan_to_num(blocks))
    values = np.take_along_axis(values, np.argsort(-np.abs(values)), axis=-1)
    return np.where(np.isnan(blocks[..., 0].real), np.nan, values)


def _mark(lines: Sequence[LineRank]) -> bytes:
    """Return the checksum that binds a file to the result whose ratios came from it."""
    return hashlib.sha256(repr([(line.name, line.ratio) for line in lines]).encode()).hexdigest().encode()


def npz(arrays: Mapping[str, np.ndarray], lines: Sequence[LineRank]) -> bytes:
    """Write as `numpy.savez` would, but for any names, and with no date, so that equal results give equal files."""
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = _mark(lines)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)
    return file.getvalue()


def read_blocks(folder: Path, lines: Sequence[LineRank]) -> Blocks:
    """Read the blocks saved with these ratios. There are none if their file is missing, damaged or another's."""
    for path in filter(Path.is_file, sorted(folder.glob("blocks*.npz"))):
        with suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            if archive.comment == _mark(lines) and unpacked <= max(MAX_FILE_BYTES, path.stat().st_size):
                return {line.name: np.load(io.BytesIO(archive.read(f"{line.name}.npy"))) for line in lines}
    return {}
