"""Ipopt, through CasADi, on the exact equations in rectangular form: a local optimum."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sdpflow import Study
from sdpflow.acflow.flow import PowerFlow
from sdpflow.network.problem import build_problem

_D = (np.eye(3) - 1 / 3) * np.exp(2j * np.pi / 3 * np.arange(3))
_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-8,
    "ipopt.bound_relax_factor": 0.0,
    "ipopt.mu_init": 1e-3,
    "ipopt.min_refinement_steps": 0,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.max_iter": 500,
}

Pair = tuple[Any, Any]
"""Real and imaginary parts."""


def _times(matrix: Any, vector: Pair) -> Pair:
    real, imaginary = (
        sp.csc_matrix(part) for part in (sp.csr_array(matrix).real.copy(), sp.csr_array(matrix).imag.copy())
    )
    for part in (real, imaginary):
        part.eliminate_zeros()
        part.sort_indices()
    a, b = ca.DM(real), ca.DM(imaginary)
    return a @ vector[0] - b @ vector[1], b @ vector[0] + a @ vector[1]


def solve(study: Study, *, smoothed: bool = False) -> float:
    """The optimum for constant-power loads, SOPs, fixed DG, voltage limits and Li's three terms; NaN if Ipopt fails.

    `smoothed` bounds |s| by a smoothed root. That is several times as fast, but stalls if a converter's optimum is 0.
    """
    problem = build_problem(study)
    grid, demand, device_phases = problem.grid, problem.demand, problem.demand.device_phases
    step, active = demand.step(0), device_phases.dispatched
    if len(demand.exponents) > 1 or not np.array_equal(active, device_phases.of("sop")):
        raise ValueError("this peer models constant-power loads and soft open points only")
    start = PowerFlow(problem).solve(step)
    variables: list[Any] = []
    lower: list[np.ndarray] = []
    upper: list[np.ndarray] = []
    guess: list[np.ndarray] = []
    rows = []

    def variable(value: np.ndarray, low: Any = -np.inf, high: Any = np.inf) -> Any:
        variables.append(ca.MX.sym(f"x{len(variables)}", len(value)))
        for store, entry in ((guess, value), (lower, low), (upper, high)):
            store.append(np.broadcast_to(entry, len(value)))
        return variables[-1]

    def phasors(value: np.ndarray) -> Pair:
        return variable(value.real), variable(value.imag)

    def epigraph(pair: Pair, most: Any) -> Any:
        """t ≥ |s|. Written as an equation, it stalls Ipopt at 0."""
        t = variable(np.full(pair[0].numel(), 0.01), 1e-8, most)
        squared = pair[0] ** 2 + pair[1] ** 2
        rows.append(((ca.sqrt(squared + 1e-12) if smoothed else squared / t) - t, -np.inf, 0.0))
        return t

    sources = len(grid.emf)
    free = phasors(start.V[sources:])
    V = ca.vertcat(grid.emf.real, free[0]), ca.vertcat(grid.emf.imag, free[1])
    I, i, s = phasors(start.I), phasors(start.port_currents), phasors(np.zeros(len(active), complex))
    t = epigraph(s, device_phases.rating[active])
    u, injected = _times(demand.across, V), _times(demand.to_ports[:, active], s)
    load = step.coefficients[:, 0] - demand.to_ports @ step.idle
    drawn = [
        _times(matrix[sources:], vector) for matrix, vector in ((grid.C, I), (grid.Y, V), (demand.across.T.tocsr(), i))
    ]
    for part in range(2):
        rows.append((_times(grid.C.T, V)[part] - _times(grid.Z, I)[part], 0.0, 0.0))
        rows.append((sum(term[part] for term in drawn), 0.0, 0.0))
    rows.append((u[0] * i[0] + u[1] * i[1] + injected[0] - load.real, 0.0, 0.0))
    rows.append((u[1] * i[0] - u[0] * i[1] + injected[1] - load.imag, 0.0, 0.0))
    links = sp.csr_array((device_phases.link[active] == np.unique(device_phases.link[active])[:, None]) * 1.0)
    rows.append((ca.DM(sp.csc_matrix(links)) @ (s[0] + device_phases.loss[active] * t), 0.0, 0.0))
    limited = _times(grid.monitored.rows[problem.limited], V)
    rows.append((limited[0] ** 2 + limited[1] ** 2, problem.v_min**2, problem.v_max**2))

    cost = 0
    for name, weight in problem.weights.items():
        if name == "loss":
            heat = _times(grid.Z_lossy.real, I)
            term = ca.dot(I[0], heat[0]) + ca.dot(I[1], heat[1]) + ca.dot(device_phases.loss[active], t)
        elif name == "voltage_unbalance":
            buses = grid.monitored.three_phase
            term = ca.sumsqr(
                ca.vertcat(*_times(sp.kron(sp.eye_array(len(buses)), _D) @ grid.monitored.rows[buses.ravel()], V))
            )
        elif name == "current_unbalance":
            term = ca.sum1(epigraph(_times(_D, (I[0][:3], I[1][:3])), np.inf))
        else:
            raise ValueError(f"this peer has no term {name}")
        cost = cost + weight * term
    nlp = {"x": ca.vertcat(*variables), "f": cost, "g": ca.vertcat(*(row for row, _, _ in rows))}
    solver = ca.nlpsol("exact", "ipopt", nlp, _OPTIONS)
    low, high = (np.concatenate([np.full(row[0].numel(), row[side]) for row in rows]) for side in (1, 2))
    result = solver(x0=np.concatenate(guess), lbx=np.concatenate(lower), ubx=np.concatenate(upper), lbg=low, ubg=high)
    return float(result["f"]) if solver.stats()["success"] else float("nan")
