"""Consecutive steps of a horizon as flat Parquet tables, and back.

Whatever a step lists by node, line, device or limit has a table of its own, with a `step` column. What is then left of
the step, its outline, is one JSON text in the table `steps`. PyArrow is imported only when it is first needed.
"""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sdpflow.results.records import Operation

if TYPE_CHECKING:
    import pyarrow as pa

Record = dict[str, Any]


@dataclass(frozen=True)
class Detail:
    """A detail says where a table's rows lie in a step's JSON."""

    path: tuple[str, ...]
    keys: tuple[str, ...] = ()
    """These columns hold the keys of nested dictionaries."""
    listed: bool = True
    """This is true if those keys lead to a list of records, and false if to a single one."""
    stepped: bool = False
    """This is true if a record has a `step` of its own."""


_NODE = ("bus", "phase")
DETAILS = {
    "voltages": Detail(("voltages",), _NODE, listed=False),
    "dispatch": Detail(("dispatch",)),
    "violations": Detail(("violations",), stepped=True),
    "lines": Detail(("lines",)),
    "prices": Detail(("prices",), _NODE, listed=False),
    "before_voltages": Detail(("before", "voltages"), _NODE, listed=False),
    "before_dispatch": Detail(("before", "dispatch")),
    "before_violations": Detail(("before", "violations"), stepped=True),
    "predicted_voltages": Detail(("predicted", "voltages"), _NODE, listed=False),
    "predicted_currents": Detail(("predicted", "currents"), ("line",)),
    "binding": Detail(("diagnosis", "binding"), stepped=True),
    "marginal_limits": Detail(("marginal", "limits"), stepped=True),
    "marginal_prices": Detail(("marginal", "prices"), _NODE, listed=False),
    "nearest_dispatch": Detail(("nearest", "dispatch")),
    "nearest_violations": Detail(("nearest", "violations"), stepped=True),
    "relaxation_dispatch": Detail(("diagnosis", "replay", "dispatch")),
    "relaxation_violations": Detail(("diagnosis", "replay", "violations"), stepped=True),
}
OUTLINES = "steps"
BLOCKS = "blocks"
TABLES = (*DETAILS, BLOCKS, OUTLINES)
SUMMARY = ("dispatch", "violations", OUTLINES)
"""These tables are kept when only the summary is asked for."""
_COMPANIONS = b"sdpflow.tables"
"""This key of the metadata of `steps` lists the tables written with it. A table with no rows is not written."""


def _parent(step: Record, detail: Detail) -> Record:
    """Return the dictionary that holds the detail, or an empty one if the step lacks that part."""
    for key in detail.path[:-1]:
        step = step.get(key) or {}
    return step


def _rows(value: Any, keys: tuple[str, ...], labels: Record) -> Iterator[Record]:
    """Flatten nested dictionaries into rows, with a column for each level's key."""
    if keys:
        for key, inner in value.items():
            yield from _rows(inner, keys[1:], labels | {keys[0]: key})
    elif isinstance(value, list):
        yield from (labels | record for record in value)
    else:
        yield labels | value


def _packed(block: np.ndarray) -> np.ndarray:
    """Pack a Hermitian matrix into a real one: real parts on and above the diagonal, imaginary parts below it."""
    return np.where(np.tri(len(block), k=-1, dtype=bool), block.imag, block.real).ravel()


def unpacked(entries: Sequence[float]) -> np.ndarray:
    size = round(len(entries) ** 0.5)
    packed = np.reshape(entries, (size, size))
    below = np.tril(packed, -1)
    return np.triu(packed) + np.triu(packed, 1).T + 1j * (below - below.T)


def _parquet(rows: list[Record], metadata: Mapping[bytes, str] | None = None) -> bytes:
    """Encode rows as a Parquet file with page checksums."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.Table.from_pylist(rows, metadata=metadata)
    labels = [column.name for column in table.schema if column.type in (pa.string(), pa.int64())]
    file = pa.BufferOutputStream()
    pq.write_table(table, file, compression="zstd", use_dictionary=labels, write_page_checksum=True)
    return bytes(file.getvalue())


def load_libraries() -> None:
    """Import all that writing a table needs. Workers that are forked after this need not each do so."""
    _parquet([{"step": 1}])


def encode(
    steps: Sequence[Operation], blocks: Sequence[Mapping[str, np.ndarray]], first: int, wanted: Collection[str]
) -> dict[str, bytes]:
    """Return the content of each wanted table's file. `first` is the first step's number; `blocks` may be empty."""
    rows: dict[str, list[Record]] = {name: [] for name in TABLES}
    for number, step in enumerate(steps, start=first):
        outline = step.model_dump()
        for name, detail in DETAILS.items():
            if value := _parent(outline, detail).get(detail.path[-1]):
                rows[name] += _rows(value, detail.keys, {"step": number}) if name in wanted else ()
                value.clear()
        rows[OUTLINES].append({"step": number, "json": json.dumps(outline)})
    for number, by_line in enumerate(blocks if BLOCKS in wanted else (), start=first):
        rows[BLOCKS] += ({"step": number, "line": line, "packed": _packed(block)} for line, block in by_line.items())
    outlines = rows.pop(OUTLINES)
    files = {name: _parquet(some) for name, some in rows.items() if some}
    return files | {OUTLINES: _parquet(outlines, {_COMPANIONS: ",".join(files)})}


def companions(outlines: "pa.Table") -> list[str]:
    """Return the names of the other tables of the same steps."""
    written = outlines.schema.metadata[_COMPANIONS].decode().split(",")
    return [name for name in TABLES if name in written]


def rows_of(table: "pa.Table", number: int) -> list[Record]:
    """Return a table's rows for one step."""
    start, stop = np.searchsorted(table["step"].to_numpy(), [number, number + 1])
    return list(table.slice(start, stop - start).to_pylist())


def _put_back(step: Record, detail: Detail, row: Record) -> None:
    """Put one row of a table back where it stood in its step's JSON."""
    if not detail.stepped:
        del row["step"]
    *outer, last = detail.path[-1], *(row.pop(key) for key in detail.keys)
    place = _parent(step, detail)
    for key in outer:
        place = place.setdefault(key, {})
    if detail.listed:
        place.setdefault(last, []).append(row)
    else:
        place[last] = row


def decode(tables: Mapping[str, "pa.Table"], number: int) -> Record:
    """Rebuild one step's JSON, with the details of whichever tables are given."""
    step: Record = json.loads(rows_of(tables[OUTLINES], number)[0]["json"])
    for name in filter(tables.__contains__, DETAILS):
        for row in rows_of(tables[name], number):
            _put_back(step, DETAILS[name], row)
    return step
