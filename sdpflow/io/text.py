"""Finding and decoding input files as people save them. Every reader starts here."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from sdpflow.conic.memory import check_feeder_fits
from sdpflow.errors import InputError
from sdpflow.network.caps import MAX_FILE_BYTES

_RESISTANCES = re.compile(r"r_ohm *= *\[([-+.\de,\s\[\]]*)\]")
"""This finds each resistance matrix of a feeder file. It has a row for each conductor."""

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_TOML_TOKEN = re.compile(r'''#.*|"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|'[^'\n]*'|"((?:[^"\\\n]|\\.)*)"''')
_FILE_SUFFIX = re.compile(r"\.(dss|txt|toml|m|csv|tsv|dat)$", re.IGNORECASE)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Decode as Windows-1252 only the bytes that are not UTF-8, so that one pasted character garbles no others."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


_WINDOWS = "sdpflow-windows-1252"
codecs.register_error(_WINDOWS, _as_windows)


def read_bytes(path: Path) -> bytes:
    """The contents of a regular file no larger than `MAX_FILE_BYTES`."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, not a file")
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: is not a regular file")
        if size > MAX_FILE_BYTES:
            raise InputError(f"{path}: is {size / 2**20:,.0f} MiB; the limit is {MAX_FILE_BYTES // 2**20} MiB")
        return path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None


def _marked_encoding(data: bytes) -> str | None:
    """Recognise an encoding by its byte-order mark, or UTF-16 by its zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Mostly ASCII text in UTF-16 has a zero in every other byte.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def read_text(path: Path, notes: list[str] | None = None) -> str:
    """The text of a file, with every line ending as a newline. A guessed code page is added to `notes`."""
    data = read_bytes(path)
    encoding = _marked_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8"):
            raise InputError(f"{path}: starts as {encoding} text but is cut short or damaged") from None
        text, guessed = data.removeprefix(codecs.BOM_UTF8).decode("utf-8", errors=_WINDOWS), True
    # Real scripts hold the odd control character: padding, or the end-of-file mark of a DOS editor.
    text, strays = _CONTROL.subn("", text.rstrip("\x00\x1a"))
    is_workbook = data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    if is_workbook or strays > 1 + len(text) / 100:
        raise InputError(f"{path}: is not a text file" + "; save a spreadsheet as CSV" * is_workbook)
    note = f"{path.name} is not UTF-8 and was read as Windows-1252; save it as UTF-8 if names look wrong"
    if guessed and notes is not None and note not in notes:
        notes.append(note)
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n"))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def find_path(name: str, folder: Path) -> Path | None:
    """The file or folder that Windows would find for `name`, starting from `folder`."""
    wanted = Path(name.strip().replace("\\", "/"))
    try:
        if (folder / wanted).exists():
            return folder / wanted
        found = Path(wanted.anchor) if wanted.anchor else folder
        for part in wanted.parts[bool(wanted.anchor) :]:
            if (found / part).exists():
                found /= part
                continue
            matches = sorted(entry for entry in found.iterdir() if _folded(entry.name) == _folded(part))
            if not matches:
                return None
            if len(matches) > 1:
                choices = " and ".join(f'"{match.name}"' for match in matches)
                raise InputError(f'{found}: "{part}" could mean {choices}; type its letter case exactly')
            found = matches[0]
    except InputError:
        raise
    except (OSError, ValueError):
        return None
    return found


def find_file(name: str, folder: Path) -> Path | None:
    """The file that `name` means, whatever its slashes and letter case, or None if there is none."""
    found = find_path(name, folder)
    return found if found is not None and not found.is_dir() else None


def _keep_backslashes(token: re.Match[str]) -> str:
    """Take a file name typed with single backslashes literally, though TOML would read `\\n` in it as a newline."""
    body = token[1]
    if body and _FILE_SUFFIX.search(body) and "\\" in re.sub(r'\\\\|\\"|\\u[0-9a-fA-F]{4}', "", body):
        return '"' + body.replace("\\", "\\\\") + '"'
    return token[0]


def _toml_advice(line: str) -> str:
    """Suggest how to mend a line that is not valid TOML."""
    if re.search("[“”‘’]", line):
        return '; use straight quotes (")'
    if "\\" in line:
        return "; write a path with forward slashes or in single quotes"
    if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        return "; write numbers with a decimal point"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "; write true and false in lower case"
    if re.search(r"=\s*-?\.\d", line):
        return "; write a digit before the decimal point"
    if re.search(r"=\s*(?!true|false)[A-Za-z]", line):
        return "; put text in quotes"
    return ""


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file."""
    text = read_text(path).replace("\xa0", " ")
    check_feeder_fits(path, sum(rows.count("]") for rows in _RESISTANCES.findall(text)))  # parsing may take minutes
    try:
        return tomllib.loads(_TOML_TOKEN.sub(_keep_backslashes, text) if "\\" in text else text)
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        digits = re.search(r"line (\d+)", place)
        number = min(int(digits[1]), len(lines)) if digits else len(lines)
        line = lines[number - 1].strip()
        cause = cause[0].lower() + cause[1:]
        raise InputError(f"{path}, line {number}: not valid TOML: {cause}: {line[:80]}{_toml_advice(line)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: not valid TOML: a value is nested too deeply or is too long") from None
