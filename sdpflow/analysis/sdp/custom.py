"""The SDP opened up for a researcher's own constraints and objective terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.analysis.parallel import one_thread
from sdpflow.analysis.registry import SDP
from sdpflow.analysis.replay import DispatchEvaluator, ModelCache, Replay
from sdpflow.analysis.run import RunSettings
from sdpflow.analysis.sdp.certifier import builder
from sdpflow.analysis.sdp.certify import certify
from sdpflow.analysis.sdp.solution import port_ranges
from sdpflow.analysis.solve import solve_result
from sdpflow.conic.from_cvxpy import absorb, as_cvxpy
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError, suggestion
from sdpflow.models.blocks.twoports import LinearForms
from sdpflow.models.sdp.load_laws import Ranges
from sdpflow.models.sdp.model import SdpModel, SdpStep
from sdpflow.network.problem import build_problem
from sdpflow.network.study import Study
from sdpflow.network.switching import find_line
from sdpflow.results.records import Violation
from sdpflow.results.results import SolveResult


class Relaxation:
    """A study's SDP, whose quantities are CVXPY expressions in per unit. Make one with `sdpflow.relax`.

    Matrices follow the bus's phases or the line's conductors in order. `step` counts a horizon's steps from 1.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._cache = study, ModelCache(build_problem(study))
        evaluator = self._evaluator()
        self._model = builder(evaluator)(port_ranges(evaluator)[0])
        self._x = cp.Variable(self._model.program.size)

    def _evaluator(self) -> DispatchEvaluator:
        return DispatchEvaluator(self._cache, list(range(self._study.steps)))

    def _step(self, step: int) -> SdpStep:
        if not 1 <= step <= self._study.steps:
            raise InputError(f"{self._study.name}: there is no step {step}; the study has {self._study.steps}")
        return self._model.steps[step - 1]

    def _outer(self, left: LinearForms, right: LinearForms, step: int) -> Any:
        i, j = np.indices((len(left), len(right))).reshape(2, -1)
        entries = as_cvxpy(self._step(step).blocks.product(left[i], right[j]), self._x)
        return cp.reshape(entries, (len(left), len(right)), order="C")

    def _line(self, name: str) -> tuple[LinearForms, LinearForms]:
        """The voltages at the end nearer the source, and the currents away from it."""
        name, net, grid = (
            find_line(self._study, name.lower(), "relax").name,
            self._cache.sdp_network,
            self._cache.problem.grid,
        )
        for link in net.parts.tree.links:
            for branch in link.branches:
                if (branch.kind, branch.name) == (
                    "line",
                    name,
                ) and branch.conductors.start not in net.merged_conductors:
                    entries = grid.C[:, branch.conductors].T.tocoo()
                    near = net.parts.tree.vertex[entries.col] == link.parent
                    current = net.conductors[np.array(branch.conductors)[entries.row[near]]]
                    return net.seen_from(current.block, entries.col[near]), LinearForms(
                        current.block, current.coef * entries.data[near, None]
                    )
        cause = "is open, or so short that the SDP merges its ends; a limit in limits.line_amps keeps a short line"
        raise InputError(f'{self._study.name}: line "{name}" {cause}')

    def v(self, bus: str | int, step: int = 1) -> Any:
        """V Vᴴ at a bus: phase to ground, or line to line over √3 where it is ungrounded."""
        monitored, name = self._cache.problem.grid.monitored, str(bus).lower()
        if name not in monitored.at_bus:
            raise InputError(f'{self._study.name}: unknown or dead bus "{bus}"{suggestion(name, monitored.at_bus)}')
        voltage = self._cache.sdp_network.nodes.combine(monitored.rows[list(monitored.at_bus[name].values())])
        return self._outer(voltage, voltage, step)

    def l(self, line: str, step: int = 1) -> Any:  # noqa: E743
        """I Iᴴ for a line's series current."""
        current = self._line(line)[1]
        return self._outer(current, current, step)

    def S(self, line: str, step: int = 1) -> Any:
        """V Iᴴ at the end nearer the source. Its diagonal is the power that enters the line there."""
        return self._outer(*self._line(line), step)

    def power(self, device: str, step: int = 1) -> Any:
        """A device's complex injections, in the order of its rows in a result's `dispatch`."""
        device_phases = self._cache.problem.demand.device_phases
        index = np.flatnonzero([row.device == device and row.control != "volt-var" for row in device_phases.rows])
        if not len(index):
            hint = suggestion(device, (row.device for row in device_phases.rows if row.control != "volt-var"))
            raise InputError(f'{self._study.name}: no sop, dg, der or ess is named "{device}"{hint}')
        return as_cvxpy(self._step(step).devices.power[index] * (1 + 0j), self._x)

    def solve(
        self, constraints: Sequence[Any] = (), objective: Any = 0.0, solver: str = "auto", *, recover: bool = True
    ) -> SolveResult:
        """Solve with `constraints` added, and `objective` added to the study's own. The replay checks both."""
        check_solver(solver)
        evaluator, constraints = self._evaluator(), list(constraints)
        tolerance = self._cache.problem.options.limit_tolerance

        def build(ranges: list[Ranges]) -> SdpModel:
            model = builder(evaluator)(ranges)
            return replace(model, cost=model.cost + absorb(model.program, self._x, constraints, objective))

        def amend(replay: Replay) -> Replay:
            if not replay.converged:
                return replay
            self._x.value = self._model.lift(replay.states)
            added = float(np.real(np.sum(getattr(objective, "value", objective))))
            excess = [float(np.max(constraint.violation())) for constraint in constraints]
            broken = [
                Violation(
                    limit="constraint", element=f"number {number}", phase="", value=value, bound=0.0, excess=value
                )
                for number, value in enumerate(excess, start=1)
                if value > tolerance
            ]
            return Replay(
                replay.states,
                [terms | {"custom": added * (k == 0)} for k, terms in enumerate(replay.terms)],
                [replay.objectives[0] + added, *replay.objectives[1:]],
                [broken + replay.violations[0], *replay.violations[1:]],
                replay.excess + max(excess, default=0.0),
            )

        absorb(
            self._model.program.copy(), self._x, constraints, objective
        )  # refuse bad input before anything is valued
        evaluator.amended = amend
        with one_thread():
            run = certify(evaluator, RunSettings(solver, recover), build)
        run.notes.append(
            "This result includes constraints or objective terms added in Python, which its study does not record."
        )
        return solve_result(self._cache.problem, SDP, [run])
