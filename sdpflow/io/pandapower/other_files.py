"""The other files in which pandapower saves a net. None is read, and unpickling one could run any code."""

from pathlib import Path

from sdpflow.errors import InputError

USE_TO_JSON = (
    'sdpflow reads a pandapower net only as pandapower.to_json(pandapower.{reader}(FILE), "net.json") saves it'
)
_FORMATS = (
    ("a pickle", "from_pickle", (".p", ".pkl", ".pickle"), (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")),
    ("an SQLite database", "from_sqlite", (".db", ".sqlite", ".sqlite3"), (b"SQLite format 3",)),
    ("an Excel workbook", "from_excel", (".xlsx", ".xls"), (b"\xd0\xcf\x11\xe0",)),
)
"""Each has its name, pandapower's reader, its suffixes and the bytes that it may start with."""


def refuse_other_formats(path: Path) -> None:
    try:
        if not path.is_file():
            return
        with path.open("rb") as file:
            start = file.read(16)
    except OSError:  # the file's own reader will say what is wrong
        return
    for name, reader, suffixes, signatures in _FORMATS:
        if path.suffix.lower() in suffixes or start.startswith(signatures):
            raise InputError(f"{path}: looks like {name}; {USE_TO_JSON.format(reader=reader)}")
