"""Values as people type them on a command line, where the shell has already removed their quotes."""

import re
import tomllib
from typing import Any

_PART = re.compile(r"""'[^']*'|"[^"]*"|.""", re.DOTALL)
_LINE_NAME = re.compile(r"\d+(_\d+)+")
"""This matches a name such as 7_8, which TOML and Python would both read as the number 78."""


def split_values(text: str) -> list[str]:
    """Split at the commas that are outside brackets, braces and quotes."""
    values = [""]
    depth = 0
    for part in _PART.findall(text):
        depth += (part in ("[", "{")) - (part in ("]", "}"))
        if part == "," and depth == 0:
            values.append("")
        else:
            values[-1] += part
    return [value.strip() for value in values if value.strip()]


def _table(text: str) -> Any:
    """An inline table. One with anything but plain keys is left to TOML."""
    pairs = [item.partition("=") for item in split_values(text[1:-1])]
    if all(equals and re.fullmatch(r"[\w-]+\s*", key) for key, equals, _ in pairs):
        return {key.strip(): parse_value(value) for key, _, value in pairs}
    return _single(text)


def parse_value(text: str) -> Any:
    """Read text as TOML if it is TOML, else as a number, else as it stands. Names need no quotes, in lists and tables
    too."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        return [parse_value(item) for item in split_values(text[1:-1])]
    if text.startswith("{") and text.endswith("}"):
        return _table(text)
    return _single(text)


def _single(text: str) -> Any:
    """Read one value that is no list or table."""
    if _LINE_NAME.fullmatch(text):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return None if text.lower() == "none" else text
