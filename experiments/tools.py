"""What the experiments share."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

import sdpflow
from sdpflow import Study

T = TypeVar("T")
Rows = list[dict[str, Any]]
LOSS_ONLY = {"objective": {"loss": 1.0}}


def save_table(rows: Iterable[Mapping[str, Any]], path: Path) -> Rows:
    table = [dict(row) for row in rows]
    pd.DataFrame(table).to_csv(path, index=False, float_format="%.8g")
    return table


def timed(function: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The median time, and the last answer."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), answer


def ieee123_with_ties() -> sdpflow.Feeder:
    """Return `ieee123-regulated` with its two ties open at their real buses. As published, they end at empty ones."""
    feeder = sdpflow.load("ieee123-regulated").feeder
    ties = {"sw7": ("151", "300"), "sw8": ("54", "94")}
    lines = tuple(
        line.model_copy(update={"buses": ties[line.name], "enabled": False}) if line.name in ties else line
        for line in feeder.lines
    )
    buses = tuple(bus for bus in feeder.buses if bus.name not in ("300_open", "94_open"))
    return feeder.model_copy(update={"buses": buses, "lines": lines})


def copies(count: int) -> Study:
    """`ieee123-sop` with loss only, `count` times on one source, each copy loaded a little differently."""
    study = sdpflow.load("ieee123-sop", LOSS_ONLY)
    feeder, head = study.feeder, study.feeder.sources[0].bus

    def named(name: str, k: int) -> str:
        return name if name == head or k == 0 else f"{name}-{k}"

    def copied(elements: Iterable[Any], change: Callable[[Any, int], dict[str, Any]]) -> tuple[Any, ...]:
        return tuple(
            element.model_copy(update={"name": named(element.name, k)} | change(element, k))
            for k in range(count)
            for element in elements
            if element.name != head or k == 0
        )

    def ends(element: Any, k: int) -> dict[str, Any]:
        return {"buses": tuple(named(bus, k) for bus in element.buses)}

    def lighter(load: Any, k: int) -> dict[str, Any]:
        return {"bus": named(load.bus, k), "kw": load.kw * (1 - 0.01 * (k % 10))}

    parts = {
        "buses": copied(feeder.buses, lambda bus, k: {}),
        "lines": copied(feeder.lines, ends),
        "loads": copied(feeder.loads, lighter),
    }
    settings = study.settings.model_copy(update={"sop": copied(study.settings.sop, ends)})
    return replace(study, settings=settings, feeder=feeder.model_copy(update=parts))
