"""The record of `host`."""

from typing import Any, Literal

from sdpflow.results.assumption import Assumption
from sdpflow.results.records import Injection, Part, Status
from sdpflow.results.results import Result


class HostRow(Part):
    """The hosting capacity of one bus. Sizes are those of all the plant's phases together."""

    bus: str
    status: Status
    """It is "infeasible" if no plant is found to fit and a bound confirms it, and "failed" with neither."""
    phases: list[str] = []
    kw: float | None = None
    """The largest plant that was found to fit in the AC power flow; 0 if none was."""
    bound_kw: float | None = None
    """No larger plant fits, on the `assumptions`, and up to `covers_kw`."""
    covers_kw: float | None = None
    """The bound says nothing of plants above this size. It is None if the bound holds for every size."""
    limit: str | None = None
    element: str | None = None
    phase: str | None = None
    step: int | None = None
    """These four say what a slightly larger plant breaks. The limit "collapse" means that it has no power flow."""
    breaks_kw: float | None = None
    breaks_limit: str | None = None
    breaks_element: str | None = None
    """The least size under `kw` at which a plant was seen not to fit, and what it breaks."""
    dispatch: list[Injection] = []
    taps: dict[str, int] = {}
    capacitors: dict[str, int] = {}
    open: list[str] = []
    would_move: list[str] = []
    """These five are as in an operating point, with the plant of `kw`, in the step that stops it."""
    assumptions: list[Assumption] = []
    message: str = ""


class HostResult(Result):
    """The record of `host`, with a row for each bus."""

    kind: Literal["host"] = "host"
    plant: dict[str, Any]
    """The arguments that describe the plant."""
    rows: list[HostRow]
    domain: list[str] = []
    """One sentence for each condition that the bounds rest on."""
