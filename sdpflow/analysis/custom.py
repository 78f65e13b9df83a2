"""The SDP opened up for a researcher's own constraints and objective terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.analysis.certify import builder, certify
from sdpflow.analysis.parallel import one_thread
from sdpflow.analysis.relaxed import port_ranges
from sdpflow.analysis.replay import Bench, Judge, Replay
from sdpflow.analysis.solve import assemble
from sdpflow.conic.from_cvxpy import absorb, as_cvxpy
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError, suggestion
from sdpflow.io.records import Violation
from sdpflow.io.results import SolveResult
from sdpflow.models import sdp
from sdpflow.models.load_laws import Ranges
from sdpflow.models.twoports import Forms
from sdpflow.network.problem import build_problem
from sdpflow.network.study import Study
from sdpflow.network.switching import find_line


class Relaxation:
    """A study's SDP, whose quantities are CVXPY expressions in per unit. Make one with `sdpflow.relax`.

    Matrices follow the bus's phases or the line's conductors in order. `step` counts a horizon's steps from 1.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._bench = study, Bench(build_problem(study))
        judge = self._judge()
        self._model = builder(judge)(port_ranges(judge)[0])
        self._x = cp.Variable(self._model.program.size)

    def _judge(self) -> Judge:
        return Judge(self._bench, list(range(self._study.steps)))

    def _step(self, step: int) -> sdp.SdpStep:
        if not 1 <= step <= self._study.steps:
            raise InputError(f"{self._study.name}: there is no step {step}; the study has {self._study.steps}")
        return self._model.steps[step - 1]

    def _outer(self, left: Forms, right: Forms, step: int) -> Any:
        i, j = np.indices((len(left), len(right))).reshape(2, -1)
        entries = as_cvxpy(self._step(step).blocks.product(left[i], right[j]), self._x)
        return cp.reshape(entries, (len(left), len(right)), order="C")

    def _line(self, name: str) -> tuple[Forms, Forms]:
        """The voltages at the end nearer the source, and the currents away from it."""
        name, net, grid = (
            find_line(self._study, name.lower(), "relax").name,
            self._bench.sdp_network,
            self._bench.problem.grid,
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
                    return net.seen_from(current.block, entries.col[near]), Forms(
                        current.block, current.coef * entries.data[near, None]
                    )
        cause = "is open, or so short that the SDP merges its ends; a limit in limits.line_amps keeps a short line"
        raise InputError(f'{self._study.name}: line "{name}" {cause}')

    def v(self, bus: str | int, step: int = 1) -> Any:
        """V Vᴴ at a bus: phase to ground, or line to line over √3 where it is ungrounded."""
        meters, name = self._bench.problem.grid.meters, str(bus).lower()
        if name not in meters.at_bus:
            raise InputError(f'{self._study.name}: unknown or dead bus "{bus}"{suggestion(name, meters.at_bus)}')
        voltage = self._bench.sdp_network.nodes.mixed(meters.rows[list(meters.at_bus[name].values())])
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
        channels = self._bench.problem.demand.channels
        index = np.flatnonzero([row.device == device and row.control != "volt-var" for row in channels.rows])
        if not len(index):
            hint = suggestion(device, (row.device for row in channels.rows if row.control != "volt-var"))
            raise InputError(f'{self._study.name}: no sop, dg, der or ess is named "{device}"{hint}')
        return as_cvxpy(self._step(step).devices.power[index] * (1 + 0j), self._x)

    def solve(
        self, constraints: Sequence[Any] = (), objective: Any = 0.0, solver: str = "auto", *, recover: bool = True
    ) -> SolveResult:
        """Solve with `constraints` added, and `objective` added to the study's own. The replay checks both."""
        check_solver(solver)
        judge, constraints = self._judge(), list(constraints)
        tolerance = self._bench.problem.options.limit_tolerance

        def build(ranges: list[Ranges]) -> sdp.Relaxation:
            model = builder(judge)(ranges)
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
        judge.amended = amend
        with one_thread():
            run = certify(judge, solver, recovering=recover, build=build)
        run.notes.append(
            "This result includes constraints or objective terms added in Python, which its study does not record."
        )
        return assemble(self._bench.problem, "sdp", [run])
