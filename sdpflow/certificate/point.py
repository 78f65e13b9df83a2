"""A decision with its power flow, as a certificate states it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from flint import acb
from scipy.sparse.linalg import splu

from sdpflow.certificate.names import complex_pairs, node_names
from sdpflow.checker.forms import CONSTANT, Linear
from sdpflow.checker.model import Step
from sdpflow.checker.point import ports_at, power_flow, tangent, ties_at
from sdpflow.checker.schema import Invalid, Json
from sdpflow.network.sparse import assemble
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.solution import FlowSolution

_NEWTON_STEPS = 3
"""The first finds the currents, and the others bring every number to its last digit."""
_WEIGHTS = (1e-7, 1e-10, 1e-13)
"""The checker's weight on the distance from the stated point. A smaller one passes more often, but proves less."""


def _sparse(rows: Sequence[Linear], width: int) -> sp.csr_array:
    entries = [(k, n - 1, complex(value)) for k, row in enumerate(rows) for n, value in row.items() if n != CONSTANT]
    row, column, values = zip(*entries, strict=True) if entries else ((), (), ())
    return assemble(row, column, np.array(values, complex), (len(rows), width))


def _refined(step: Step, stated: Json, z: np.ndarray) -> np.ndarray:
    """Newton's method on the checker's own equations, with residuals that have no rounding error."""
    equations = [*step.circuit.equations, *ties_at(step, stated)]
    ports = ports_at(step, stated)
    linear = _sparse(equations, len(z))
    scale = 1 / abs(linear).max(axis=1).toarray().ravel()
    linear = sp.csr_array(sp.diags_array(scale) @ linear)
    solve = None
    for _ in range(_NEWTON_STEPS):
        exact = dict(enumerate(map(acb, [1, *z.tolist()])))
        laws = [tangent(port.law, port.u.at(exact)) for port in ports]
        residual = np.array(
            [
                *(scale * [complex(equation.at(exact)) for equation in equations]),
                *(complex(port.i.at(exact) - law.current) for port, law in zip(ports, laws, strict=True)),
            ]
        )
        if solve is None:
            by_z = [port.i - port.u * law.by_u for port, law in zip(ports, laws, strict=True)]
            by_conjugate = [port.u * -law.by_conjugate for port, law in zip(ports, laws, strict=True)]
            A = sp.vstack([linear, _sparse(by_z, len(z))])
            B = _sparse([Linear()] * len(equations) + by_conjugate, len(z))
            solve = splu(
                sp.block_array([[(A + B).real, (B - A).imag], [(A + B).imag, (A - B).real]], format="csc")
            ).solve
        real, imaginary = np.split(solve(np.concatenate([residual.real, residual.imag])), 2)
        z = z - (real + 1j * imaginary)
    return z


def stated_step(step: Step, state: FlowSolution) -> Json:
    """One step of a certificate's point. Raises `Invalid` if the checker finds no power flow there."""
    grid, circuit = state.problem.grid, step.circuit
    dispatch = state.dispatch[state.problem.demand.device_phases.dispatched] * grid.base_kva
    positions = [state.problem.configuration.positions[element] for element in free_elements(state.problem)]
    stated: Json = {"dispatch": complex_pairs(dispatch), "positions": positions}
    by_name = dict(zip(node_names(grid, range(len(state.V))), state.V, strict=True))
    voltages = np.array([by_name.get(node, 0.0) for node in circuit.voltages])
    try:
        z = _refined(step, stated, np.append(voltages, np.zeros(circuit.size - len(voltages))))
    except RuntimeError:
        raise Invalid("the power flow's Jacobian is singular") from None
    stated["voltages"] = complex_pairs(z[: len(voltages)])
    stated["internal"] = complex_pairs(z[len(voltages) : circuit.internal.stop - 1])
    for stated["weight"] in _WEIGHTS:
        try:
            power_flow(step, stated)
            break
        except Invalid:
            if stated["weight"] == _WEIGHTS[-1]:
                raise
    return stated
