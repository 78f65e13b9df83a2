"""Keep what has been derived from an immutable object for as long as that object lives.

A grid, a problem and a set of two-ports each own one `Cache`. Nothing is ever invalidated: a network with other taps or
switches is another grid, whose cache starts empty. A cached result must not refer back to its owner, so that both are
freed as soon as the owner is dropped.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, TypeVar


class Cache(dict[Callable[..., Any], Any]):
    """The result of each `cached` function for one owner."""

    def __reduce__(self) -> tuple[type["Cache"], tuple[()]]:
        """A copy that is sent to a worker starts empty, since the results need not pickle."""
        return Cache, ()


class CacheOwner(Protocol):
    @property
    def cache(self) -> Cache: ...


_Owner = TypeVar("_Owner", bound=CacheOwner)
_Result = TypeVar("_Result")


def cached(derive: Callable[[_Owner], _Result]) -> Callable[[_Owner], _Result]:
    """Run a function once for each owner. Steps and sweep points share its result, so none may change it."""

    @wraps(derive)
    def look_up(owner: _Owner) -> _Result:
        if derive not in owner.cache:
            owner.cache[derive] = derive(owner)
        return owner.cache[derive]

    return look_up
