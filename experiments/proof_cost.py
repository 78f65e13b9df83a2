"""What the proof costs, as ratios of CPU time: to the relaxation's solve, to Ipopt, and to a day with no recovery."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import sdpflow
from experiments.measuring import forget, in_fresh_process, peak_mb
from experiments.public_studies import public_study
from experiments.tools import LOSS_ONLY, copies
from sdpflow.runtime.parallel import one_thread
from sdpflow.workflows.solve import run as runs

Figures = dict[str, Any]

_AGAINST_THE_RELAXATION = {"ieee13-sop-li": 7, "ieee123-sop-li": 7, "ieee8500-60-der": 1}
"""Each of these studies is solved so many times, with loss alone."""


def _cpu_seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    """The CPU time of a call that can reuse nothing. The result's own timing is then in CPU time too."""
    forget()
    with one_thread(), mock.patch.object(runs, "time", mock.Mock(perf_counter=time.process_time)):
        start = time.process_time()
        result = function()
        return time.process_time() - start, result


def against_the_relaxation(study: sdpflow.Study, rounds: int) -> Figures:
    results = [_cpu_seconds(lambda: sdpflow.solve(study))[1] for _ in range(rounds)]
    prove_s = statistics.median(result.timing.prove_s for result in results)
    solve_s = statistics.median(result.timing.solve_s for result in results)
    proof = results[0].proof
    return {
        "prove_s": prove_s,
        "relaxation_s": solve_s,
        "ratio": prove_s / solve_s,
        "gap": proof.gap,
        "by_factorisation": proof.by_factorisation,
    }


def against_ipopt(study: sdpflow.Study, rounds: int) -> Figures:
    """The model `local` with its proof, and Ipopt with none, by turns."""
    from experiments.peers import ipopt

    routes = (lambda: sdpflow.solve(study, model="local"), lambda: ipopt.solve(study, smoothed=True))
    samples = [[_cpu_seconds(route) for route in routes] for _ in range(rounds)]
    local_s, ipopt_s = (statistics.median(sample[k][0] for sample in samples) for k in (0, 1))
    return {"local_s": local_s, "ipopt_s": ipopt_s, "speed_up": ipopt_s / local_s, "gap": samples[0][0][1].proof.gap}


def day(study: sdpflow.Study) -> Figures:
    """A horizon with no recovery and then with its proof, and the peak memory of the process."""
    relaxed_s, _ = _cpu_seconds(lambda: sdpflow.solve(study, recover=False).status)
    proven_s, result = _cpu_seconds(lambda: sdpflow.solve(study))
    return {
        "no_recover_s": relaxed_s,
        "proven_s": proven_s,
        "ratio": proven_s / relaxed_s,
        "recover_s": result.timing.recover_s,
        "prove_s": result.timing.prove_s,
        "peak_mb": peak_mb(),
        "gap": result.proof.gap,
    }


def _public_day(feeders: Path) -> Figures:
    """`ieee123-day` in quarters of an hour, with its profiles interpolated."""
    study = public_study("ieee123-day", feeders)
    hours = np.arange(96) / 4
    columns = {name: np.interp(hours, range(24), study.profiles[name]).tolist() for name in ("load", "pv", "price")}
    return day(sdpflow.load(study, {"horizon.profiles": columns, "horizon.step_minutes": 15}))


def run(quick: bool, feeders: Path | None) -> Figures:
    if quick:
        study = sdpflow.load("ieee13-var", LOSS_ONLY)
        relaxation = {study.name: against_the_relaxation(study, 1)}
        return {"ipopt": against_ipopt(study, 1), "relaxation": relaxation, "day": None}
    figures: Figures = {"ipopt": against_ipopt(copies(1), 7), "relaxation": {}, "day": None}
    if feeders is not None:
        for name, rounds in _AGAINST_THE_RELAXATION.items():
            study = sdpflow.load(public_study(name, feeders), LOSS_ONLY)
            figures["relaxation"][name] = against_the_relaxation(study, rounds)
        figures["day"] = in_fresh_process(_public_day, feeders)
    return figures
