"""The parts of the benchmark where users wait: recovery, the proof, sweeps, long horizons, and growth with size."""

import operator
import shutil
import statistics
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

import sdpflow
from experiments.measuring import (
    forget,
    fresh_processes,
    in_fresh_process,
    peak_mb,
    with_one_joint_solve,
    without_kernel,
)
from experiments.public_studies import public_study
from experiments.tools import LOSS_ONLY, Rows, copies, timed
from sdpflow.conic.native import batched
from sdpflow.optimize import proof_search
from sdpflow.optimize.local_search import improve
from sdpflow.runtime import long_horizon

Figures = dict[str, Any]

_BOTH_TIES_CLOSED = {"switches": {"close": ["tie-731", "tie-725"]}} | LOSS_ONLY
_YEAR = 8760


def _stages(study: sdpflow.Study) -> Figures:
    """The joint solve includes its blocks, its program and the replay of its dispatch.

    The proof then searches locally from that dispatch. That is recovery's method, and is timed on its own.
    """
    searches: list[float] = []

    def timed_search(*arguments: Any) -> Any:
        seconds, found = timed(lambda: improve(*arguments))
        searches.append(seconds)
        return found

    forget()
    with mock.patch.object(proof_search, "improve", timed_search):
        seconds, result = timed(lambda: with_one_joint_solve(study))
    timing = result.timing
    return {
        "total_s": seconds,
        "relaxation_s": timing.solve_s,
        "recovery_s": timing.recover_s,
        "joint_s": timing.prove_s - sum(searches),
        "search_s": sum(searches),
        "proof_gap": result.proof.gap,
    }


def large_feeder(feeders: Path) -> Figures:
    sdpflow.solve("ieee33-sop")
    reading_s, study = timed(lambda: public_study("ieee8500-60-der", feeders))
    figures = _medians([_stages(study) for _ in range(3)]) | {"reading_s": reading_s, "peak_mb": peak_mb()}
    with without_kernel():
        return figures | {"numpy": _stages(study)}


def closed_ties(quick: bool) -> Figures:
    """One joint solve as it is, in NumPy, and in NumPy with the normal equations factorised entry by entry."""
    study = sdpflow.load("ieee13-var") if quick else sdpflow.load("ieee37-ties", _BOTH_TIES_CLOSED)
    with_one_joint_solve(sdpflow.load("ieee13-var"))
    samples = []
    for _ in range(1 if quick else 3):
        joint_s = _stages(study)["joint_s"]
        with without_kernel():
            numpy_s = _stages(study)["joint_s"]
            with mock.patch.object(batched, "_DENSE_WORK", np.inf):
                entrywise_s = _stages(study)["joint_s"]
        samples.append({"joint_s": joint_s, "numpy_joint_s": numpy_s, "entrywise_joint_s": entrywise_s})
    return _medians(samples)


def _medians(samples: Rows) -> Figures:
    return {key: statistics.median(sample[key] for sample in samples) for key in samples[0]}


def _afresh(function: Callable[..., Any], *arguments: Any) -> float:
    """The seconds that a call takes when it can reuse nothing."""
    forget()
    return timed(lambda: function(*arguments))[0]


def points_and_steps(case: str, count: int, rounds: int) -> Figures:
    """Seconds for each loading: in fresh solves with the kernel and without, in a sweep and in a horizon, by turns."""
    study = sdpflow.load(case)
    loads = np.linspace(0.5, 1.2, count).tolist()
    alone = [sdpflow.load(study, {"scale.load": load}) for load in loads]
    horizon = sdpflow.load(study, {"horizon": {"profiles": {"load": loads}, "load": "load"}})
    sdpflow.solve(study)
    samples = []
    for _ in range(rounds):
        seconds = {"fresh_s": sum(_afresh(sdpflow.solve, each) for each in alone)}
        with without_kernel():
            seconds["numpy_fresh_s"] = sum(_afresh(sdpflow.solve, each) for each in alone)
        seconds["point_s"] = _afresh(sdpflow.sweep, study, {"scale.load": loads})
        seconds["step_s"] = _afresh(sdpflow.solve, horizon)
        samples.append({key: total / count for key, total in seconds.items()})
    return _medians(samples)


def _hours(steps: int) -> sdpflow.Study:
    """`ieee123-sop-day`, with its day repeated through seasons."""
    study = sdpflow.load("ieee123-sop-day")
    season = 0.85 + 0.15 * np.cos(2 * np.pi * np.arange(steps) / _YEAR)
    columns = {name: (np.resize(study.profiles[name], steps) * season).tolist() for name in ("load", "pv")}
    return sdpflow.load(study, {"horizon.profiles": columns})


def _repeat_first_part(folder: Path, steps: int) -> None:
    """Make it look as if every later part had been solved, with the first one's answers."""
    size = pq.read_metadata(folder / "steps" / "000001.parquet").num_rows
    for first in list(folder.glob("*/000001.parquet")):
        table = pq.ParquetFile(first).read()
        for start in range(size, steps, size):
            moved = table.set_column(table.column_names.index("step"), "step", pc.add(table["step"], start))
            labels = [column.name for column in moved.schema if column.type in (pa.string(), pa.int64())]
            pq.write_table(moved, first.with_stem(f"{start + 1:06}"), compression="zstd", use_dictionary=labels)
    for start in range(size, steps, size):
        shutil.copy(folder / "totals" / "000001.json", folder / "totals" / f"{start + 1:06}.json")


def _solved_year(study: sdpflow.Study, out: Path) -> sdpflow.Result:
    """Solving it all would take a quarter of an hour. So it is stopped after one part, and resumed on copies of it."""

    def stop_after_one_part(done: int, total: int) -> None:
        if any(out.glob("*/totals/*.json")):
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        sdpflow.solve(study, out=out, progress=stop_after_one_part)
    _repeat_first_part(next(out.iterdir()), study.steps)
    return sdpflow.solve(study, out=out)


def year(command: str, quick: bool) -> Figures:
    """The peak memory of the whole process, and the size of the folder, with the tables, figures and report saved."""
    study = _hours(2 if quick else _YEAR if command == "pf" else _YEAR + -_YEAR % 96)  # copies need whole parts
    with tempfile.TemporaryDirectory() as scratch, mock.patch.object(long_horizon, "LONG", 0):
        out = Path(scratch)
        result = sdpflow.power_flow(study, out=out) if command == "pf" else _solved_year(study, out)
        if not quick:
            result.save(out)
        disk = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    return {"command": command, "steps": study.steps, "peak_mb": peak_mb(), "disk_mb": disk / 2**20}


def _sized(what: str, size: int) -> sdpflow.Study:
    if what == "buses":
        return copies(size)
    if what == "steps":
        return sdpflow.load("ieee123-ess-day", {"horizon.step_minutes": 24 * 60 / size})
    study = sdpflow.load("ieee123-sop", LOSS_ONLY)
    buses = list(dict.fromkeys(load.bus for load in study.feeder.loads))[:size]
    return sdpflow.load(study, {"sop": [], "der": [{"name": bus, "bus": bus, "kva": 20} for bus in buses]})


def cost_of(what: str, size: int) -> Figures:
    study = _sized(what, size)
    with_one_joint_solve(sdpflow.load("ieee13-var"))
    before = peak_mb()
    seconds, result = timed(lambda: with_one_joint_solve(study))
    return {"seconds": seconds, "peak_mb": peak_mb(), "added_mb": peak_mb() - before, "proof": result.proof.status}


def growth(what: str, size: int, factor: int, call: Callable[..., Figures] = in_fresh_process) -> Figures:
    """`factor` times the buses, the devices or the coupled steps, with one joint solve in each."""
    small = call(cost_of, what, size)
    large = call(cost_of, what, factor * size)
    ratios = {key: large[key] / max(small[key], 1e-3) for key in ("seconds", "peak_mb", "added_mb")}
    return {"what": what, "small": size, "large": factor * size, "large_s": large["seconds"]} | {
        f"{key}_ratio": ratio for key, ratio in ratios.items()
    }


def _years(quick: bool) -> Rows:
    """They measure no time, so they may share the machine."""
    if quick:
        return [year("solve", quick)]
    with fresh_processes(2) as pool:
        return list(pool.map(year, ["pf", "solve"], [quick, quick]))


def run(quick: bool, feeders: Path | None) -> Figures:
    has_large = feeders is not None and not quick and (feeders / "ieee" / "8500-Node").is_dir()
    sizes: list[Any] = (
        [("devices", 1, 2, operator.call)] if quick else [("buses", 1, 10), ("devices", 6, 10), ("steps", 2, 10)]
    )
    return {
        "large": in_fresh_process(large_feeder, feeders) if has_large else None,
        "ties": closed_ties(quick),
        "points": points_and_steps("ieee33-sop", 2, 1) if quick else points_and_steps("ieee123-sop", 24, 3),
        "years": _years(quick),
        "growth": [growth(*each) for each in sizes],
    }
