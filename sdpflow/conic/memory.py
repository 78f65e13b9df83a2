"""How much memory a feeder or a program will take, and how much there is, so that what cannot fit is never begun."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from sdpflow.errors import InputError

_SURELY_FREE = 200e6
"""The machine is not asked whether it has fewer bytes than this."""
_CONTROL_GROUPS = (
    ("memory.max", "memory.stat", "anon"),
    ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"),
)
"""These hold a container's limit and its use, in each version of Linux's control groups."""

_PER_NODE = 6_000
"""Each node takes so many bytes in each step, in any model, for its power flows, its limits and its records."""
_PER_BLOCK_ENTRY = 50
_PER_BLOCK_ENTRY_IN_NUMPY = 75
"""Each unit of Σ n⁴ takes so many bytes: a block of size n has n² variables, and about as many dense rows over them.
All three are fitted to the peaks of the two relaxations on the built-in feeders, with the native solver."""
_PER_NODE_TO_OPTIMISE = 20_000
"""Before a model is built, this stands for its size. Radial feeders of 4,000 buses took 25 to 35 kB of address space
for each node."""
_WORTH_HANDING_BACK = 10_000
"""Work on fewer nodes times steps than this leaves too little memory unused to be worth the page faults."""

_optimising = ContextVar("optimising", default=False)


def program_bytes(node_steps: int, work: float) -> float:
    """Estimate the peak of building and solving a program whose blocks have this `work`, Σ n⁴."""
    from sdpflow.conic.native.compiled import kernel  # the process that reads scripts needs no solver

    per_entry = _PER_BLOCK_ENTRY_IN_NUMPY if kernel() is None else _PER_BLOCK_ENTRY
    return _PER_NODE * node_steps + per_entry * work


def _left_in_container() -> Iterator[int]:
    root = Path("/sys/fs/cgroup")
    for limit, statistics, key in _CONTROL_GROUPS:
        with suppress(OSError, ValueError, KeyError):  # there is no such group, or its limit is "max"
            used = dict(line.split() for line in (root / statistics).read_text().splitlines())
            yield int((root / limit).read_text()) - int(used[key])


def free_bytes() -> int:
    """Return the least of what the machine, its container and `ulimit -v` leave."""
    import psutil

    left = [psutil.virtual_memory().available, *_left_in_container()]
    if sys.platform == "linux":
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            left.append(limit - process.memory_info().vms)
    return max(min(left), 0)


def shortage(needed: float) -> str | None:
    """If so many bytes would not fit, return the words that follow "needs"."""
    if needed <= _SURELY_FREE or needed <= (free := free_bytes()):
        return None
    return f"about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free"


def hand_back(node_steps: int) -> None:
    """Have the GNU C library return its freed memory to the system, before each of many steps is factorised.

    SuperLU reserves many times the memory that it writes to. That is free of charge only on pages that are not
    resident, so a long horizon would otherwise grow with every round of factorisations.
    """
    if node_steps >= _WORTH_HANDING_BACK and sys.platform == "linux":
        with suppress(AttributeError):  # other C libraries have no such function
            ctypes.CDLL(None).malloc_trim(0)


def is_for_optimising() -> bool:
    return _optimising.get()


@contextmanager
def for_optimising(wanted: bool = True) -> Iterator[None]:
    """Tell `check_feeder_fits` whether the feeder being read will be optimised, or will only get a power flow."""
    token = _optimising.set(wanted)
    try:
        yield
    finally:
        _optimising.reset(token)


def check_feeder_fits(origin: object, nodes: int) -> None:
    """Refuse a feeder with so many nodes if they cannot fit. A reader asks early, since reading may take minutes."""
    per_node, work = (_PER_NODE_TO_OPTIMISE, "optimising") if is_for_optimising() else (_PER_NODE, "the power flow of")
    if needs := shortage(per_node * nodes):
        raise InputError(f"{origin}: the feeder is too large: {work} its {nodes:,} or so nodes needs {needs}")
