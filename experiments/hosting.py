"""The part of the benchmark that sets `host` beside a bisection in OpenDSS: a map of IEEE 123, and buses of others."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.feeders import MASTERS
from experiments.peers.bisection import Bisection
from experiments.tools import Rows, save_table, timed
from sdpflow import figures

CASES: dict[str, tuple[float, float, list[str] | None]] = {
    "IEEE 123": (0.95, 1.06, None),
    "IEEE 34": (0.90, 1.06, ["816", "840", "890"]),
    "EPRI ckt5": (0.92, 1.06, ["8165", "56777"]),
}
"""Each feeder's v_min and v_max, which it meets with no plant, and its buses. None stands for them all."""


def compared(name: str, feeders: Path, buses: list[str] | None, jobs: int = 1) -> tuple[sdpflow.HostResult, Rows]:
    """The result of `host` on a public feeder, and a row for each bus with OpenDSS's answer beside it."""
    v_min, v_max, _ = CASES[name]
    master = feeders / MASTERS[name][0]
    study = sdpflow.load(master, {"limits.v_min": v_min, "limits.v_max": v_max})
    host_s, result = timed(lambda: sdpflow.host(study, buses, jobs=jobs))
    peer = Bisection(master, v_min, v_max, result.topology.ungrounded if result.topology else ())
    opendss_s, sizes = timed(lambda: [peer.capacity(row.bus) for row in result.rows])
    keys = {"bus", "kw", "bound_kw", "covers_kw", "breaks_kw", "limit", "element"}
    seconds = {"host_s": host_s / len(sizes), "opendss_s": opendss_s / len(sizes)}
    rows = [
        {"feeder": name, **row.model_dump(include=keys), "opendss_kw": kw, **seconds}
        for row, kw in zip(result.rows, sizes, strict=True)
    ]
    return result, rows


def _summed_up(rows: Rows) -> dict[str, Any]:
    """A bisection ends at the first size that breaks a limit, so that is what it is held against."""
    return {
        "feeder": rows[0]["feeder"],
        "buses": len(rows),
        "worst_difference": max(abs((row["breaks_kw"] or row["kw"]) / row["opendss_kw"] - 1) for row in rows),
        "worst_gap": max((row["bound_kw"] / row["kw"] - 1 for row in rows if row["bound_kw"]), default=None),
        "proven_for_every_size": sum(bool(row["bound_kw"]) and not row["covers_kw"] for row in rows),
        "with_a_larger_plant": sum(row["breaks_kw"] is not None for row in rows),
        "host_s": rows[0]["host_s"],
        "opendss_s": rows[0]["opendss_s"],
    }


def run(out: Path, quick: bool, feeders: Path | None) -> Rows:
    """One row for each feeder, with times for each bus. There are none without the public feeders."""
    if feeders is None:
        return []
    chosen = {"IEEE 123": ["83", "114"]} if quick else {name: case[2] for name, case in CASES.items()}
    answers = {name: compared(name, feeders, buses) for name, buses in chosen.items()}
    figures.save(figures.hosting(answers["IEEE 123"][0]), out / "hosting")
    save_table((row for _, rows in answers.values() for row in rows), out / "hosting.csv")
    return [_summed_up(rows) for _, rows in answers.values()]
