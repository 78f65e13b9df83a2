"""Tell whoever waits for a long solve how it is going. With nobody listening it costs nothing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Listener:
    """What is told of a solve's progress. This base class ignores all of it."""

    def stage(self, name: str) -> None:
        """The caller of the solver has begun another part of its work."""

    def iteration(self, number: int, error: float) -> None:
        """The native solver has finished an iteration of its present solve, counted from 1."""


_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def listener() -> Listener:
    return _listener.get() or Listener()


@contextmanager
def heard_by(chosen: Listener) -> Iterator[None]:
    token = _listener.set(chosen)
    try:
        yield
    finally:
        _listener.reset(token)
