"""The SDP opened up for a researcher's own constraints and objective terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from cvxpy import Constraint

from sdpflow._api.results import SolveResult, published
from sdpflow.conic.affine import Affine
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError
from sdpflow.evaluation import Evaluator, ProblemCache, Replay
from sdpflow.exactness.assumptions import of_a_held_problem
from sdpflow.formulations.branch_flow.network import sdp_network
from sdpflow.formulations.quantities import FlowQuantities, Formula, Quantities, every_pair, head_power
from sdpflow.io.arguments import checked, conformed
from sdpflow.runtime.parallel import one_thread
from sdpflow.study.decision import AS_STUDIED
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study
from sdpflow.wording.assumptions import worded
from sdpflow.workflows.custom import lookup
from sdpflow.workflows.custom.additions import Additions, Constraints
from sdpflow.workflows.custom.symbols import Symbol
from sdpflow.workflows.solve.held import good_configurations, holding_positions
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.relax import RelaxationStages
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.solve.steps import solve_result

_NOT_RECORDED = "This result includes constraints or objective terms added in Python, which its study does not record."


class Relaxation:
    """A study's SDP, whose quantities are CVXPY expressions in per unit. Make one with `sdpflow.relax`.

    Matrices follow the bus's phases or the branch's conductors in order. `step` counts a horizon's steps from 1. An
    unknown name or step raises `InputError`. After `solve` or `bound`, an expression's `value` is that in the
    relaxation's own solution, of whatever rank, and an added constraint's `dual_value` is its multiplier there. After
    `solve`, a variable of your own has its value at the decision that is returned.

    Taps and capacitors that the study sets free are held, in each solve, where a local search puts them. Every bound
    then holds for those positions only.
    """

    def __init__(self, study: Study) -> None:
        if study.settings.switches.choose:
            raise InputError(f"{study.name}: switches.choose: relax works on one topology; set switches.open instead")
        self._study = study
        problem = build_problem(study)
        self._free = ProblemCache(problem)
        self._cache = holding_positions(self._free)
        self._configurations = (AS_STUDIED,) * study.steps
        """Where the latest solve held the taps and capacitors in each step."""
        self._symbols: dict[str, Symbol] = {}
        self._solved: tuple[Sequence[Quantities], np.ndarray] | None = None
        self._returned: Replay | None = None
        idle = self._cache.flow.solve(problem.demand.step(0))
        self._typical = FlowQuantities(idle if idle.converged else self._cache.flow.flat)
        self._largest_rating = float(problem.demand.device_phases.rating.max(initial=0.0))

    def _sending_end(self, name: str, step: int) -> Callable[[], tuple[Any, Any]]:
        """Return a function for a branch's rows of V and I in a step. A transformer's depend on where its tap is."""
        rows = cache(lambda held: lookup.sending_end(sdp_network(self._cache.configured(held).flow), name))
        return lambda: rows(self._configurations[min(max(step, 1), self._study.steps) - 1])

    def _quantity(self, kind: str, name: str, step: int, formula: Formula, shape: tuple[int, ...], least: float) -> Any:
        """`least` is a size that the devices can give the quantity, even if it is 0 while they are idle."""
        if not 1 <= step <= self._study.steps:
            raise InputError(f"{self._study.name}: there is no step {step}; the study has {self._study.steps}")
        arguments = ([name] if name else []) + ([f"step={step}"] if self._study.steps > 1 else [])
        label = f"{kind}({', '.join(arguments)})"
        if label not in self._symbols:
            typical = max(float(np.abs(formula(self._typical).const).max()), least)
            self._symbols[label] = Symbol(label, formula, step - 1, shape, typical)
            self._set_value(self._symbols[label])
        return self._symbols[label].quantity()

    def _set_value(self, symbol: Symbol) -> None:
        symbol.save_value(None if self._solved is None else symbol.in_model(self._solved[0]).value(self._solved[1]))

    @checked
    def v(self, bus: str | int, step: int = 1) -> Any:
        """V Vᴴ at a bus, of the voltages that the limits see: to ground or neutral, or line to line over √3.

        Parameters
        ----------
        bus : str or int
            Its name.
        step : int
            Of a horizon, counted from 1.

        Returns
        -------
        cvxpy.Expression
            A Hermitian matrix, with a row for each phase.

        Raises
        ------
        InputError
            If the bus or the step is unknown.
        """
        name = str(bus).lower()
        voltages = lookup.bus_voltages(self._cache.problem, name)
        pairs = every_pair(voltages, voltages)
        return self._quantity("v", name, step, lambda model: model.voltage_product(*pairs), _square(voltages), 0.0)

    @checked
    def l(self, line: str | int, step: int = 1) -> Any:  # noqa: E743
        """I Iᴴ for the series currents of a line, or of a transformer named as in results: `transformer.NAME`.

        Parameters
        ----------
        line : str
            A name in a result's `lines`.
        step : int
            Of a horizon, counted from 1.

        Returns
        -------
        cvxpy.Expression
            A Hermitian matrix, with a row for each conductor.

        Raises
        ------
        InputError
            If the line or the step is unknown.
        """
        name = str(line).lower()
        rows = self._sending_end(name, step)

        def formula(model: Quantities) -> Affine:
            currents = rows()[1]
            return model.current_product(*every_pair(currents, currents))

        return self._quantity("l", name, step, formula, _square(rows()[1]), self._largest_rating**2)

    @checked
    def S(self, line: str | int, step: int = 1) -> Any:
        """V Iᴴ at the end of a line or transformer nearer the source. Its diagonal is the power that enters there.

        Parameters
        ----------
        line : str
            A name in a result's `lines`.
        step : int
            Of a horizon, counted from 1.

        Returns
        -------
        cvxpy.Expression
            A complex matrix, with a row for each conductor.

        Raises
        ------
        InputError
            If the line or the step is unknown.
        """
        name = str(line).lower()
        rows = self._sending_end(name, step)

        def formula(model: Quantities) -> Affine:
            return model.power_product(*every_pair(*rows()))

        return self._quantity("S", name, step, formula, _square(rows()[1]), self._largest_rating)

    @checked
    def power(self, device: str, step: int = 1) -> Any:
        """A device's complex injections, in the order of its rows in a result's `dispatch`.

        Parameters
        ----------
        device : str
            Its name in the study.
        step : int
            Of a horizon, counted from 1.

        Returns
        -------
        cvxpy.Expression
            A complex vector.

        Raises
        ------
        InputError
            If the device or the step is unknown.
        """
        index = lookup.device_phases(self._cache.problem, device)
        rating = float(self._cache.problem.demand.device_phases.rating[index].max())
        return self._quantity("power", device, step, lambda model: model.devices.power[index], index.shape, rating)

    @checked
    def source_power(self, step: int = 1) -> Any:
        """The complex power that the source delivers to its bus, phase by phase.

        Parameters
        ----------
        step : int
            Of a horizon, counted from 1.

        Returns
        -------
        cvxpy.Expression
            A complex vector.

        Raises
        ------
        InputError
            If there is no such step.
        """
        grid = self._cache.problem.grid
        shape = (len(grid.branches[0].conductors),)
        least = self._largest_rating
        return self._quantity("source_power", "", step, lambda model: head_power(model, grid), shape, least)

    @contextmanager
    def _with_additions(self, constraints: Constraints, objective: Any, solver: str) -> Iterator[Evaluator]:
        """An evaluator that counts the additions. On leaving, every expression takes its value in the relaxation."""
        check_solver(conformed("solver", solver, str))
        if not isinstance(constraints, Constraint):  # a single one stands for a list of one
            constraints = conformed("constraints", constraints, Sequence[Any] | Mapping[Any, Any])
        additions = Additions(constraints, objective, self._cache.problem.options.limit_tolerance)
        for symbol in additions.symbols:
            if self._symbols.get(symbol.name()) is not symbol:
                raise InputError(f"relax: {symbol.name()} belongs to another relaxation")
        steps = list(range(self._study.steps))
        self._returned = None
        try:
            with one_thread():
                self._configurations = good_configurations(Evaluator(self._free, steps, additions))
                yield Evaluator(self._cache, steps, additions).at(self._configurations)
        finally:
            additions.publish()
            if self._returned is not None:
                additions.publish_at(self._returned)
            self._solved = None if additions.solved is None else (additions.solved[0], additions.solved[2].x)
            for symbol in self._symbols.values():
                self._set_value(symbol)

    def solve(
        self,
        constraints: Constraints = (),
        objective: Any = 0.0,
        solver: str = "auto",
        *,
        recover: bool = True,
        prove: bool = True,
    ) -> SolveResult:
        """Solve with constraints and an objective term added. The replay, recovery and the proof all count them.

        Parameters
        ----------
        constraints
            Convex CVXPY constraints: a list, or a dictionary whose keys name them in `violations`. They may use
            variables of your own.
        objective
            A convex, real expression, added to the study's objective.
        solver, recover, prove
            As for `sdpflow.solve`.

        Returns
        -------
        SolveResult

        Raises
        ------
        InputError
            If something is not convex, or needs integers or an exponential or power cone.
        """
        settings = RunSettings(solver, conformed("recover", recover, bool), conformed("prove", prove, bool))
        with self._with_additions(constraints, objective, solver) as evaluator:
            run = SDP.run(evaluator, settings)
            self._returned = None if run.decision is None else evaluator.replay(run.decision)
        run.notes += [_NOT_RECORDED, *worded(of_a_held_problem(self._cache.problem))]
        return published(solve_result(self._cache.problem, SDP, [run]))

    def bound(self, constraints: Constraints = (), objective: Any = 0.0, solver: str = "auto") -> float:
        """The relaxation's lower bound alone, with no replay, recovery or proof. The arguments are those of `solve`.

        Returns
        -------
        float
            Infinite if the relaxation is infeasible, and −∞ if it gives no bound. It rests on the same assumptions as
            a result's `lower_bound`, and no dispatch has been held against it.
        """
        with self._with_additions(constraints, objective, solver) as evaluator:
            stages = RelaxationStages(evaluator, solver)
            raw = stages.relax()
            raw.hand_to_user()
        return np.inf if raw.solution.answer.outcome == "infeasible" else stages.bound(raw)


def _square(rows: Any) -> tuple[int, int]:
    return rows.shape[0], rows.shape[0]
