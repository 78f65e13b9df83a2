"""Keep what depends only on which rows each cone touches, for the next program with that pattern.

Steps, sweep points and the solves of a proof differ in their numbers and seldom in their pattern. No number of an
earlier program is kept, so a result never depends on what was solved before it.
"""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np

_PATTERNS = 4
"""How many are kept. A proof alternates between a few."""
_LARGEST = 20_000
"""A pattern with more entries than this is not worth the memory that it would hold on to."""


@lru_cache(_PATTERNS)
def _shelf(digest: bytes) -> dict[str, Any]:
    return {}


def shelf_for(*pattern: np.ndarray) -> dict[str, Any]:
    """The same dictionary as last time if these arrays are the same, and otherwise an empty one."""
    if max(map(len, pattern)) > _LARGEST:
        return {}
    digest = hashlib.blake2b()
    for array in pattern:
        digest.update(np.append(len(array), array).tobytes())
    return _shelf(digest.digest())
