"""The gap across a study's `[match]`, and the power that would flow if its tie were closed."""

import numpy as np

from sdpflow.network.cache import cached
from sdpflow.network.feeder import Line
from sdpflow.network.primitives import complex_matrix
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Tie
from sdpflow.study.problem import Matching, Problem, build_problem
from sdpflow.study.switching import with_switches


@cached
def _closed_flow(problem: Problem) -> PowerFlow:
    """The power flow of the same study with its tie closed."""
    assert problem.matching is not None and problem.matching.tie is not None
    feeder = with_switches(problem.grid.feeder, (), [problem.matching.tie.name])
    return PowerFlow(build_problem(problem.study, feeder))


class TieDescriber:
    def __init__(self, problem: Problem, match: Matching) -> None:
        self._problem = problem
        self._match = match

    def _ends(self, line: Line) -> list[np.ndarray] | None:
        """The nodes at each end of the tie; None unless all of them are live."""
        nodes = self._problem.grid.nodes
        ends = [[nodes.get((bus, n)) for n in numbers] for bus, numbers in zip(line.buses, line.nodes, strict=True)]
        return None if any(None in end for end in ends) else [np.array(end) for end in ends]

    def _open_kva(self, line: Line, ends: list[np.ndarray], state: FlowSolution) -> np.ndarray | None:
        """Return sankur et al.'s "steady state line power", V₁ conj(Z⁻¹ (V₁ − V₂)), at the voltages of the open tie."""
        Z = complex_matrix(line.r_ohm, line.x_ohm, len(line.r_ohm))
        if np.linalg.matrix_rank(Z) < len(Z):
            return None
        V1, V2 = (state.V[end] * self._problem.grid.volts[end] for end in ends)
        return np.asarray(V1 * np.linalg.solve(Z, V1 - V2).conj() / 1e3)

    def _closed_kva(self, line: Line, state: FlowSolution, index: int) -> np.ndarray | None:
        """Return what enters the tie once it is closed, under the same dispatch."""
        flow = _closed_flow(self._problem)
        grid = flow.problem.grid
        closed = flow.solve(flow.problem.demand.step(index), state.dispatch)
        if not closed.converged:
            return None
        branch = next(branch for branch in grid.branches if branch.kind == "line" and branch.name == line.name)
        sending = branch.nodes[: len(line.r_ohm)]
        return np.asarray(closed.V[sending] * closed.I[branch.conductors].conj() * grid.base_kva)

    def _flows(self, state: FlowSolution, index: int) -> dict[str, list[float]]:
        """Return the power through the tie, as predicted while it is open and as it is once closed."""
        line = self._match.tie
        ends = None if line is None else self._ends(line)
        if line is None or ends is None:
            return {}
        flows = {}
        for key, kva in (("open", self._open_kva(line, ends, state)), ("closed", self._closed_kva(line, state, index))):
            if kva is not None:
                flows[f"{key}_kw"] = kva.real.tolist()
                flows[f"{key}_kvar"] = kva.imag.tolist()
        return flows

    def at(self, state: FlowSolution, index: int) -> Tie:
        """Describe the tie in one step. `state` is a power flow of the study's step `index`."""
        match = self._match
        near = state.monitored[match.near]
        far = match.target if match.far is None else state.monitored[match.far]
        return Tie(
            name=match.tie.name if match.tie else None,
            phases=[self._problem.grid.monitored.labels[meter][1] for meter in match.near],
            magnitude_gap_pu=(np.abs(near) - np.abs(far)).tolist(),
            angle_gap_deg=np.angle(near * far.conj(), deg=True).tolist(),
            **self._flows(state, index),
        )
