"""Holding the output that a page of the manual shows against the real output."""

import math
import re

TOKEN = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?|[^\W\d_]+")
RELATIVE = 1e-3
"""Figures may differ by this share between machines and versions of the libraries."""
NOISE = 1e-5
"""Smaller figures, such as the gap or λ2/λ1 of an exact solve, are the solver's rounding."""


def _same(shown, printed):
    if shown[-1].isalpha() or printed[-1].isalpha():
        return shown == printed
    return math.isclose(float(shown), float(printed), rel_tol=RELATIVE, abs_tol=NOISE)


def first_not_printed(shown, printed):
    """The first passage of `shown` that is not in `printed`, or None. Three dots stand between passages.

    Only words and numbers count, so lines may wrap and columns may move.
    """
    tokens = TOKEN.findall(printed)
    start = 0
    for passage in shown.split("..."):
        wanted = TOKEN.findall(passage)
        places = range(start, len(tokens) - len(wanted) + 1)
        found = next((at for at in places if all(map(_same, wanted, tokens[at : at + len(wanted)]))), None)
        if found is None:
            return passage
        start = found + len(wanted)
    return None
