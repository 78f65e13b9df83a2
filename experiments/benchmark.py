"""Every route to the optimum of `ieee123-sop` with loss only, and of larger feeders made from it, in one run.

Each route and size gets a fresh process with one thread: a warm-up on the smallest case, then the median of several
solves. Memory is the peak of the process less what it held after the warm-up. No solve reuses anything of an earlier
one. `waiting.py` and `hosting.py` have the rest of the benchmark.
"""

import operator
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import sdpflow
from experiments import certificates, hosting, proof_cost, searching, waiting
from experiments.measuring import forget, in_fresh_process, peak_mb, without_kernel
from experiments.plots import scaling
from experiments.tools import LOSS_ONLY, copies, save_table, timed
from sdpflow import figures
from sdpflow.runtime.parallel import one_thread

Measured = tuple[float | None, float | None, float | None, float | None]
"""Seconds to build and in the solver, the objective, the worst ratio."""

_LARGEST = {
    "native": 42,
    "native, no kernel": 42,
    "clarabel": 10,
    "clarabel, tuned": 10,
    "ipopt": 42,
    "cvxpy, batched": 1,
    "scs": 1,
    "cvxpy, line by line": 1,
}
"""The most copies of the 123-node feeder that each route is given: beyond that the slow ones take minutes."""


def _through(solver: str) -> Callable[[sdpflow.Study], Measured]:
    def route(study: sdpflow.Study) -> Measured:
        result = sdpflow.solve(study, solver=solver, recover=False)
        objective = result.predicted.objective if result.predicted else None
        return result.timing.build_s, result.timing.solve_s, objective, result.max_ratio

    return route


def _in_numpy(study: sdpflow.Study) -> Measured:
    with without_kernel():
        return _through("native")(study)


def _tuned_clarabel(study: sdpflow.Study) -> Measured:
    """Clarabel's fastest settings that still reach the optimum: the native tolerance, and no iterative refinement."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.iterative_refinement_enable = False
    with mock.patch.object(clarabel, "DefaultSettings", lambda: settings):
        return _through("clarabel")(sdpflow.load(study, {"options.solver_tolerance": 1e-8}))


def _ipopt(study: sdpflow.Study) -> Measured:
    from experiments.peers import ipopt

    return None, None, ipopt.solve(study, smoothed=study.name != "ieee33-sop"), None  # the faster form for each


def _script(study: sdpflow.Study) -> Measured:
    from experiments.peers import line_by_line

    return None, None, *line_by_line.solve(study)


_ROUTES: dict[str, Callable[[sdpflow.Study], Measured]] = {
    "native": _through("native"),
    "native, no kernel": _in_numpy,
    "clarabel": _through("clarabel"),
    "clarabel, tuned": _tuned_clarabel,
    "ipopt": _ipopt,
    "cvxpy, batched": _through("cvxpy:clarabel"),
    "scs": _through("scs"),
    "cvxpy, line by line": _script,
}


def _repeat(function: Callable[[], Any], seconds: float) -> list[tuple[float, Any]]:
    """Up to 15 times, as the time allows."""
    samples: list[tuple[float, Any]] = []
    end = time.perf_counter() + seconds
    while len(samples) < 15 and (not samples or time.perf_counter() < end):
        forget()
        samples.append(timed(function))
    return samples


def _measure(route: str, size: int, seconds: float) -> dict[str, Any]:
    small = sdpflow.load("ieee33-sop", LOSS_ONLY)
    study = copies(size) if size else small
    _ROUTES[route](small)
    with one_thread():
        before = peak_mb()
        samples = _repeat(lambda: _ROUTES[route](study), seconds)
    parts = [
        None if part[0] is None else statistics.median(part) for part in zip(*(s for _, s in samples), strict=True)
    ]
    return {
        "route": route,
        "buses": len(study.feeder.buses),
        "total_s": statistics.median(seconds for seconds, _ in samples),
        **dict(zip(("build_s", "solve_s", "objective", "max_ratio"), parts, strict=True)),
        "peak_mb": peak_mb(),
        "added_mb": peak_mb() - before,
        "repeats": len(samples),
    }


def _head_to_head(study: sdpflow.Study, rounds: int) -> dict[str, float]:
    """Ratios of medians. The routes take turns, so that a busy moment slows them all alike."""
    times: dict[str, list[tuple[float, Measured]]] = {
        route: [] for route in ("native", "native, no kernel", "clarabel", "clarabel, tuned", "ipopt")
    }
    for route in times:
        _ROUTES[route](study)
    with one_thread():
        for _ in range(rounds):
            for route, samples in times.items():
                forget()
                samples.append(timed(lambda route=route: _ROUTES[route](study)))  # type: ignore[misc]
    total = {route: statistics.median(seconds for seconds, _ in samples) for route, samples in times.items()}
    build, solve = (
        {route: statistics.median(m[k] or 0.0 for _, m in samples) for route, samples in times.items()} for k in (0, 1)
    )
    return {
        "numpy_over_native_solve": solve["native, no kernel"] / solve["native"],
        "clarabel_over_native_solve": solve["clarabel"] / solve["native"],
        "tuned_clarabel_over_native_solve": solve["clarabel, tuned"] / solve["native"],
        "ipopt_over_native_total": total["ipopt"] / total["native"],
        "build_over_clarabel_solve": build["clarabel"] / solve["clarabel"],
    }


def _day(case: str, steps: int) -> dict[str, Any]:
    study = sdpflow.load(case, {"horizon.step_minutes": 24 * 60 / steps})
    sdpflow.solve("ieee33-sop")
    before = peak_mb()
    seconds, result = timed(lambda: sdpflow.solve(study))
    return {
        "case": case,
        "steps": steps,
        "total_s": seconds,
        "peak_mb": peak_mb(),
        "added_mb": peak_mb() - before,
        "verdict": result.verdict,
    }


def _day_in_numpy(case: str, steps: int) -> dict[str, Any]:
    with without_kernel():
        return _day(case, steps)


def run(out: Path, quick: bool, feeders: Path | None = None) -> dict[str, Any]:
    call: Callable[..., Any] = operator.call if quick else in_fresh_process
    sizes, routes = ([0], ["native", "ipopt"]) if quick else ([0, 1, 4, 10, 42], list(_ROUTES))
    measured = [(route, size, 0.0 if quick else 1.0) for size in sizes for route in routes if size <= _LARGEST[route]]
    rows = save_table((call(_measure, *each) for each in measured), out / "routes.csv")
    figures.save(scaling(rows), out / "scaling")
    days = (
        [("ieee123-ess-day", 2)]
        if quick
        else [("ieee123-sop-day", 24), ("ieee123-ess-day", 24), ("ieee123-ess-day", 168)]
    )
    return {
        "routes": rows,
        "head_to_head": call(
            _head_to_head, sdpflow.load("ieee33-sop", LOSS_ONLY) if quick else copies(1), 1 if quick else 15
        ),
        "days": save_table((call(_day, *day) for day in days), out / "days.csv"),
        "longest_day_in_numpy": call(_day_in_numpy, *days[-1]),
        "sweep": call(searching.sweep_speed, 2 if quick else 80),
        "day_jobs": call(searching.day_speed, 2 if quick else 24),
        "nodes": [call(searching.node_cost, f"ieee{buses}-regulated") for buses in ([13] if quick else [13, 123])],
        "hosting": hosting.run(out, quick, feeders),
        "proof": call(proof_cost.run, quick, feeders),
        "waiting": waiting.run(quick, feeders),
        "certificates": save_table(call(certificates.run, quick, feeders), out / "certificates.csv"),
    }
