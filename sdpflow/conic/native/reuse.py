"""Keep what depends only on which rows each cone touches, for the next program with that pattern.

Steps, sweep points and the solves of a proof differ in their numbers and seldom in their pattern. No number of an
earlier program is kept, so a result never depends on what was solved before it.
"""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from sdpflow.conic.native.ordering import Ordering

_PATTERNS = 4
"""So many patterns are kept, since a proof alternates between a few."""
_LARGEST = 20_000
"""A pattern with more entries than this is not worth the memory that it would hold on to."""


FactorKind = Literal["entrywise", "frontal"]


@dataclass(frozen=True)
class Stack:
    """Cones of one batch that are multiplied out together."""

    cones: np.ndarray
    entries: np.ndarray
    """Which entries of all their shares, flattened, count: one triangle, without the padding."""
    slots: np.ndarray
    """Which of the summed values each of those is added to."""


@dataclass(frozen=True)
class SharePlan:
    """Where the cones' shares go in the normal matrix M."""

    keys: np.ndarray
    """The keys of M's entries, sorted."""
    diagonal: np.ndarray
    """The positions of M's diagonal among the keys."""
    stacks: list[Stack]


@dataclass
class PatternCache:
    """The symbolic analysis of one sparsity pattern, filled in as the factorisations need it."""

    ordering: Ordering | None = None
    plans: dict[FactorKind, SharePlan] = field(default_factory=dict)


@lru_cache(_PATTERNS)
def _by_digest(digest: bytes) -> PatternCache:
    return PatternCache()


def pattern_cache(*pattern: np.ndarray) -> PatternCache:
    """The same cache as last time if these arrays are the same, and otherwise an empty one."""
    if max(map(len, pattern)) > _LARGEST:
        return PatternCache()
    digest = hashlib.blake2b()
    for array in pattern:
        digest.update(np.append(len(array), array).tobytes())
    return _by_digest(digest.digest())
