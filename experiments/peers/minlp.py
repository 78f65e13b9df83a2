"""SCIP and Bonmin on the exact mixed-integer problem of one step with remote taps and capacitors.

The problem is that of `ipopt.py`, with an integer n for each element and the sources b = μ(n) a that stand for its
position (see `sdpflow/powerflow/compensation.py`). It is written once, in CasADi. Bonmin takes it as it is, and SCIP
gets the same expressions operation by operation.
"""

import operator
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from typing import Any

import casadi as ca
import numpy as np
import pyscipopt

from experiments.peers.exact_terms import TERMS
from experiments.peers.ipopt import add_step
from experiments.peers.nlp import Complex, Nlp, Stated, times
from sdpflow import Study
from sdpflow.powerflow.compensation import Sources, compensation, free_elements
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.study.problem import build_problem

_REACH = 0.3
"""SCIP needs bounds to branch on. A voltage or a current gets its start ± (this + |start|), in per unit."""
_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_SQ: lambda value: value * value,
    ca.OP_TWICE: lambda value: 2 * value,
    ca.OP_SQRT: pyscipopt.sqrt,
}


@dataclass(frozen=True)
class Minlp:
    """The first `integers` variables are the positions, in the order of `free_elements`."""

    stated: Stated
    integers: int
    gap: float
    """The relative gap at which a search stops, as sdpflow's does."""
    box: tuple[np.ndarray, np.ndarray]
    """Finite bounds on every variable, which SCIP needs and Bonmin does not get."""


@dataclass(frozen=True)
class Outcome:
    """What a solver had when it stopped. The objective and the point are None if it had no feasible point."""

    finished: bool
    """Whether it ended by itself, before the time limit."""
    objective: float | None
    point: np.ndarray | None
    lower_bound: float | None = None


def exact_problem(study: Study) -> Minlp:
    """Write a study's problem, with a start at the power flow of the feeder's own positions."""
    problem = build_problem(study)
    elements = free_elements(problem)
    parts = [compensation(problem, element) for element in elements]
    for part in parts:
        if part.element.mode != "remote" or part.core_conductance or not np.allclose(np.diff(part.multiples, 2), 0):
            raise ValueError(f"{part.element.name}: only a remote element with equal steps and no core loss is written")
    sources = Sources(problem.grid, parts)
    nodes = len(problem.grid.nodes)

    nlp = Nlp(smoothed=True)
    own = np.array([element.position for element in elements], float)
    n = nlp.variable(own, *np.array([(each.positions[0], each.positions[-1]) for each in elements]).T)
    steps = np.diag([np.diff(part.multiples).mean() for part in parts])
    mu = times(np.repeat(steps, list(map(len, parts)), axis=0), n - own)

    b = nlp.phasors(np.zeros(len(sources), complex))

    def moved(V: Complex, I: Complex) -> tuple[Complex, Complex]:
        a = V.mapped(sources.on_w[:, :nodes]) + I.mapped(sources.on_w[:, nodes:]) + b.mapped(sources.on_b)
        nlp.zero(b - Complex(mu * a.re, mu * a.im))
        return b.mapped(sources.columns[:nodes]), b.mapped(sources.columns[nodes:])

    flow = PowerFlow(problem)
    state = flow.solve(problem.demand.step(0))
    instant = add_step(nlp, state, flow.flat.V, np.zeros(len(state.dispatch), bool), moved)
    cost = sum(weight * TERMS[name](instant) for name, weight in problem.weights.items())
    stated = nlp.stated(cost)

    reach = _REACH + np.abs(stated.start)
    reach[np.array(ca.which_depends(ca.MX(ca.vertcat(instant.power.re, instant.power.im)), stated.x), bool)] += 1.0
    largest_a = _REACH + 2 * np.abs(sources.on_w @ np.concatenate([state.V, state.I]))
    largest_mu = np.repeat([np.abs(part.multiples).max() for part in parts], list(map(len, parts)))
    reach[len(elements) :][: 2 * len(sources)] = np.tile(largest_mu * largest_a, 2)
    lower = np.where(np.isfinite(stated.bounds["lbx"]), stated.bounds["lbx"], stated.start - reach)
    upper = np.where(np.isfinite(stated.bounds["ubx"]), stated.bounds["ubx"], stated.start + reach)
    return Minlp(stated, len(elements), problem.options.gap_tolerance, (lower, upper))


def bonmin(minlp: Minlp, seconds: float) -> Outcome:
    """Branch and bound on Ipopt's local optima. The problem is not convex, so what it finds is no proof."""
    stated = minlp.stated
    quiet = {"sb": "yes", "print_level": 0, "bb_log_level": 0, "nlp_log_level": 0}
    # By default it accepts rows that are broken by enough to let in positions that miss a voltage limit.
    strict = {"constr_viol_tol": 1e-8, "acceptable_constr_viol_tol": 1e-8}
    options: dict[str, Any] = {
        "discrete": [k < minlp.integers for k in range(len(stated.start))],
        "expand": True,
        "print_time": False,
        "bonmin": quiet | strict | {"algorithm": "B-BB", "time_limit": seconds, "allowable_fraction_gap": minlp.gap},
    }
    solver = ca.nlpsol("exact", "bonmin", stated.problem, options)
    with redirect_stdout(StringIO()):  # no option silences its table of subproblems
        answer = solver(x0=stated.start, **stated.bounds)
    finished = solver.stats()["return_status"] != "LIMIT_EXCEEDED"
    objective = float(answer["f"])
    if not abs(objective) < 1e20:  # Bonmin's word for no solution
        return Outcome(finished, None, None)
    return Outcome(finished, objective, answer["x"].full().ravel())


def _translated(stated: Stated, variables: list[Any]) -> list[Any]:
    """Return the cost and then each row, by running CasADi's list of scalar operations on SCIP's variables."""
    function = ca.Function("all", [stated.x], [ca.vertcat(stated.cost, stated.rows)]).expand()
    work: dict[int, Any] = {}
    outputs: list[Any] = [0.0] * function.nnz_out(0)
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        given, made = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_CONST:
            work[made[0]] = function.instruction_constant(k)
        elif code == ca.OP_INPUT:
            work[made[0]] = variables[given[1]]
        elif code == ca.OP_OUTPUT:
            outputs[made[1]] = work[given[0]]
        else:
            work[made[0]] = _OPERATIONS[code](*(work[place] for place in given))
    return outputs


def scip_model(minlp: Minlp) -> tuple[Any, list[Any]]:
    """Return the problem as SCIP's model, with its variables. The last one is an upper bound on the cost."""
    stated = minlp.stated
    bounds = stated.bounds
    model = pyscipopt.Model()
    model.hideOutput()
    lower, upper = minlp.box
    x = [model.addVar(vtype="I" if k < minlp.integers else "C", lb=lower[k], ub=upper[k]) for k in range(len(lower))]

    cost, *rows = _translated(stated, x)
    for row, low, high in zip(rows, bounds["lbg"], bounds["ubg"], strict=True):
        if not isinstance(row, float):
            model.addCons(pyscipopt.ExprCons(row, low if low > -np.inf else None, high if high < np.inf else None))
    objective = model.addVar(lb=None)
    model.addCons(cost <= objective)
    model.setObjective(objective)
    return model, [*x, objective]


def scip(minlp: Minlp, seconds: float) -> Outcome:
    """Spatial branch and bound, whose lower bound is a proof within the variables' bounds."""
    model, x = scip_model(minlp)
    model.setParams({"limits/time": seconds, "limits/gap": minlp.gap, "timing/clocktype": 1})
    model.optimize()
    finished = model.getStatus() != "timelimit"
    bound = None if model.isInfinity(abs(model.getDualbound())) else model.getDualbound()
    if not model.getNSols():
        return Outcome(finished, None, None, bound)
    return Outcome(finished, model.getObjVal(), np.array([model.getVal(each) for each in x[:-1]]), bound)
