"""How much memory a program will take, and how much there is, so that one that cannot fit is never started."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sdpflow.conic.native.compiled import kernel

_SURELY_FREE = 200e6
"""For less than this, in bytes, the machine is not asked."""
_CONTROL_GROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)
"""Where a container's limit and its use are, in each version of Linux's control groups."""

_PER_NODE = 6_000
"""Bytes for each node in each step, in any model: its power flows, its rows for limits, and its records."""
_PER_BLOCK_ENTRY = 50
_PER_BLOCK_ENTRY_IN_NUMPY = 75
"""Bytes for each unit of Σ n⁴: a block of size n has n² variables, and about as many dense rows over them.
All three are fitted to the peaks of the two relaxations on the built-in feeders, with the native solver."""


def program_bytes(node_steps: int, work: float) -> float:
    """Roughly the peak of building and solving a program whose blocks have this `work`, Σ n⁴."""
    per_entry = _PER_BLOCK_ENTRY_IN_NUMPY if kernel() is None else _PER_BLOCK_ENTRY
    return _PER_NODE * node_steps + per_entry * work


def _left_in_container() -> Iterator[int]:
    root = Path("/sys/fs/cgroup")
    for limit, statistics, key in _CONTROL_GROUPS:
        with suppress(OSError, ValueError, KeyError):  # there is no such group, or its limit is "max"
            used = dict(line.split() for line in (root / statistics).read_text().splitlines())
            yield int((root / limit).read_text()) - int(used[key])


def free_bytes() -> int:
    """The least of what the machine, its container and `ulimit -v` leave."""
    import psutil

    left = [psutil.virtual_memory().available, *_left_in_container()]
    if sys.platform == "linux":
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            left.append(limit - process.memory_info().vms)
    return max(min(left), 0)


def shortage(needed: float) -> str | None:
    """If so many bytes would not fit, the words that follow "needs"."""
    if needed <= _SURELY_FREE or needed <= (free := free_bytes()):
        return None
    return f"about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"
