"""The parts of the benchmark that time a node of the tap search, and a second job."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import sdpflow
from experiments.measuring import forget
from experiments.tools import LOSS_ONLY, timed
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.runtime.parallel import workers

_LIMITS = {"limits": {"v_min": 0.95, "v_max": 1.05}}
_FREE = {"controls": {"regulators": "remote", "capacitors": "remote"}}


def node_cost(feeder: str) -> dict[str, Any]:
    """The mean time of a node, with any folding and building, over that to build and solve the branch-flow SDP."""
    study = sdpflow.load(feeder, LOSS_ONLY | _LIMITS | _FREE | {"options.proof_solves": 12})
    solved, nodes = ProofSearch._solved, []

    def timed_node(*arguments: Any) -> Any:
        seconds, found = timed(lambda: solved(*arguments))
        nodes.append(seconds)
        return found

    sdpflow.solve("ieee33-sop")
    forget()
    with mock.patch.object(ProofSearch, "_solved", timed_node):
        sdpflow.solve(study)
    held = sdpflow.load(feeder, LOSS_ONLY | {"limits": {"v_min": 0.5}})
    timings = [sdpflow.solve(held, recover=False).timing for _ in range(5)]
    node_s = statistics.mean(nodes)
    branch_flow_s = statistics.median(timing.build_s + timing.solve_s for timing in timings)
    return {"feeder": feeder, "nodes": len(nodes), "node_s": node_s, "over_branch_flow": node_s / branch_flow_s}


def _sweep(points: int, jobs: int) -> Any:
    result = sdpflow.sweep("ieee33-sop", {"scale.load": f"0.5:1.2:{points}"}, jobs=jobs)
    return [row.model_dump(exclude={"time_s"}) for row in result.rows]


def _day(steps: int, jobs: int) -> Any:
    study = sdpflow.load("ieee123-sop-day", {"horizon.step_minutes": 24 * 60 / steps})
    return [(step.objective, step.lower_bound) for step in sdpflow.solve(study, jobs=jobs).steps]


def _two_jobs(work: Callable[[int], Any]) -> dict[str, Any]:
    """`most_speed_up` is what the machine allows: that of two processes which each do all the work by themselves."""
    _sweep(2, 1)
    forget()
    one, rows = timed(lambda: work(1))
    forget()
    two, same = timed(lambda: work(2))
    forget()
    with workers(2) as pool:
        side_by_side, _ = timed(lambda: list(pool.map(work, [1, 1])))
    speed_ups = {"speed_up": one / two, "most_speed_up": 2 * one / side_by_side}
    return {"one_job_s": one, "two_jobs_s": two, **speed_ups, "same_rows": rows == same}


def sweep_speed(points: int) -> dict[str, Any]:
    return {"points": points, **_two_jobs(partial(_sweep, points))}


def day_speed(steps: int) -> dict[str, Any]:
    return {"steps": steps, **_two_jobs(partial(_day, steps))}
