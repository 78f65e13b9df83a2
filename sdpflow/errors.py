"""The one exception that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the file, the element and the cause."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The tail of an error message that names the nearest choice, or nothing if none is near."""
    nearest = get_close_matches(word, list(choices), n=1, cutoff=0.6)
    return f'; did you mean "{nearest[0]}"?' if nearest else ""
