"""A result's taps, capacitor steps and open lines as rows, where its study lets them move."""

from collections.abc import Iterator
from typing import Any

from sdpflow.results.records import Operation
from sdpflow.results.results import Result

POSITIONS = {"regulator": "taps", "capacitor": "capacitors"}
"""The key of an operating point that holds the positions of each kind of element."""


def moving_kinds(result: Result) -> list[str]:
    """List those of the kinds "regulator", "capacitor" and "line" of which the study lets some move."""
    study = result.study
    kinds = [
        kind
        for kind in POSITIONS
        if study.get("controls", {}).get(f"{kind}s", "fixed") != "fixed"
        or any(table.get("control", "fixed") != "fixed" for table in study.get(kind, ()))
    ]
    return kinds + ["line"] * bool(study.get("switches", {}).get("choose"))


def setting_rows(point: Operation, kinds: list[str]) -> Iterator[dict[str, Any]]:
    """Yield each element's `kind`, `name` and `position`, and its `before_position` if the point has a "before".

    A line's position is 0 if it is open and 1 if it is closed. Lines that are closed throughout have no row.
    """
    before = getattr(point, "before", None)
    states = {"position": point, "before_position": before}
    known = {key: state for key, state in states.items() if state is not None and state.loss_kw is not None}
    for kind in kinds if "position" in known else ():
        if kind == "line":
            names = dict.fromkeys(name for state in known.values() for name in state.open)
            positions = {key: {name: int(name not in state.open) for name in names} for key, state in known.items()}
        else:
            positions = {key: getattr(state, POSITIONS[kind]) for key, state in known.items()}
        for name in positions["position"]:
            yield {"kind": kind, "name": name} | {key: each.get(name) for key, each in positions.items()}
