"""Li et al.'s SDP as it is usually scripted: one Hermitian CVXPY variable for each line.

It shares no modelling code with sdpflow, and takes what the papers' feeders have: a radial feeder whose lines point
away from an ideal source, wye loads of constant power, SOPs, fixed DG, and the loss and voltage unbalance terms.
"""

import warnings
from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow import Study

_ROTATION = np.exp(2j * np.pi / 3 * np.arange(3))


def solve(study: Study) -> tuple[float, float]:
    """The relaxation's optimum and its worst λ2/λ1."""
    feeder, settings = study.feeder, study.settings
    source, base, weights = feeder.sources[0], settings.base_kva, settings.objective.weights
    ohms = 1e3 * feeder.buses[0].kv_ln ** 2 / base
    V0 = source.kv_ln / feeder.buses[0].kv_ln * np.exp(1j * np.radians(source.angles_deg))
    constraints: list[Any] = []
    injected: dict[tuple[str, int], Any] = defaultdict(complex)
    loss: Any = 0
    for load in feeder.loads:
        for node, _ in load.ports:
            injected[load.bus, node] -= (load.kw + 1j * load.kvar) / len(load.ports) / base
    for dg in settings.dg:
        for phase in dg.phases or "abc":
            injected[str(dg.bus), "abc".index(phase) + 1] += (dg.kw or 0.0) / base
    for sop in settings.sop:
        for node in (1, 2, 3):
            s, t = cp.Variable(2, complex=True), cp.Variable(2)
            constraints += [cp.abs(s) <= t, t <= sop.kva / base, cp.sum(cp.real(s) + sop.loss_coefficient * t) == 0]
            loss += sop.loss_coefficient * cp.sum(t)
            for end, bus in enumerate(sop.buses):
                injected[bus, node] += s[end]

    children = defaultdict(list)
    for line in feeder.lines:
        if not line.is_open:
            children[line.buses[0]].append(line)
    blocks, unbalance = [], 0
    sending: Any
    queue: list[tuple[str, tuple[int, ...], Any]] = [(source.bus, source.nodes, None)]
    for bus, nodes, v in queue:
        for line in children[bus]:
            n, pick = len(line.nodes[0]), [nodes.index(node) for node in line.nodes[0]]
            z = (np.array(line.r_ohm) + 1j * np.array(line.x_ohm)) / ohms
            if v is None:  # the source's v has rank one, so [1; I] is lifted
                X = cp.Variable((n + 1, n + 1), hermitian=True)
                constraints.append(X[0, 0] == 1)
                sending, S, l = np.outer(V0[pick], V0[pick].conj()), V0[pick, None] @ X[:1, 1:], X[1:, 1:]
            else:
                X = cp.Variable((2 * n, 2 * n), hermitian=True)
                sending, S, l = X[:n, :n], X[:n, n:], X[n:, n:]
                constraints.append(sending == v[pick][:, pick])
            constraints.append(X >> 0)
            blocks.append(X)
            received = sending - S @ z.conj().T - z @ S.H + z @ l @ z.conj().T
            for k, (near, far) in enumerate(zip(*line.nodes, strict=True)):
                injected[bus, near] -= S[k, k]
                injected[line.buses[1], far] += (S - z @ l)[k, k]
                squared = cp.real(received[k, k])
                constraints += [
                    squared >= (settings.limits.v_min or 0) ** 2,
                    squared <= (settings.limits.v_max or 2) ** 2,
                ]
            loss += cp.real(cp.trace(z @ l))
            if n == 3:
                D = (np.eye(3) - 1 / 3) * _ROTATION[np.array(line.nodes[1]) - 1]
                unbalance += cp.real(cp.trace(D.conj().T @ D @ received))
            queue.append((line.buses[1], line.nodes[1], received))
    constraints += [power == 0 for (bus, _), power in injected.items() if bus != source.bus]
    cost = weights.get("loss", 0) * loss + (
        weights["voltage_unbalance"] * unbalance if "voltage_unbalance" in weights else 0
    )
    problem = cp.Problem(cp.Minimize(100 * cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-7, tol_gap_rel=1e-7, tol_feas=1e-7, max_threads=1)
    eigenvalues = [np.sort(np.abs(np.linalg.eigvalsh(np.asarray(X.value)))) for X in blocks]
    return float(problem.value) / 100, float(max(values[-2] / values[-1] for values in eigenvalues))
