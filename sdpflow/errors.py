"""The one exception that users are meant to see, and the wording that messages share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the element and the cause."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The tail of an error message that names the nearest choice, or nothing if none is near."""
    nearest = get_close_matches(word, list(choices), n=1, cutoff=0.6)
    return f'; did you mean "{nearest[0]}"?' if nearest else ""


def listing(names: Sequence[str], most: int = 5, count: int = 0) -> str:
    """The first few names in quotes, and how many more there are: of `count`, if the names are only the first."""
    shown = ", ".join(f'"{name}"' for name in names[:most])
    more = max(len(names), count) - len(names[:most])
    return shown + (f" and {more} more" if more else "")


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
