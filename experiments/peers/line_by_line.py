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
from sdpflow.network.feeder import Line

_ROTATION = np.exp(2j * np.pi / 3 * np.arange(3))


class _Script:
    """The constraints and the terms of the cost, as they are added element by element."""

    def __init__(self, study: Study) -> None:
        self.feeder = study.feeder
        self.settings = study.settings
        self.base_kva = study.settings.base_kva
        self.constraints: list[Any] = []
        self.blocks: list[cp.Variable] = []
        self.injected: dict[tuple[str, int], Any] = defaultdict(complex)
        """The net power into each bus and node."""
        self.loss: Any = 0
        self.unbalance: Any = 0
        self._add_fixed_injections()
        self._add_sops()
        self._add_lines()
        source = self.feeder.sources[0].bus
        self.constraints += [power == 0 for (bus, _), power in self.injected.items() if bus != source]

    def _add_fixed_injections(self) -> None:
        for load in self.feeder.loads:
            for node, _ in load.ports:
                self.injected[load.bus, node] -= (load.kw + 1j * load.kvar) / len(load.ports) / self.base_kva
        for dg in self.settings.dg:
            for phase in dg.phases or "abc":
                self.injected[str(dg.bus), "abc".index(phase) + 1] += (dg.kw or 0.0) / self.base_kva

    def _add_sops(self) -> None:
        for sop in self.settings.sop:
            for node in (1, 2, 3):
                s = cp.Variable(2, complex=True)
                t = cp.Variable(2)
                balance = cp.sum(cp.real(s) + sop.loss_coefficient * t)
                self.constraints += [cp.abs(s) <= t, t <= sop.kva / self.base_kva, balance == 0]
                self.loss += sop.loss_coefficient * cp.sum(t)
                for end, bus in enumerate(sop.buses):
                    self.injected[bus, node] += s[end]

    def _add_block(self, pick: list[int], v: Any) -> tuple[Any, Any, Any]:
        """A line's v, S and l. It takes the phases `pick` of a bus with the lifted voltage v, or None at the source."""
        n = len(pick)
        if v is None:  # the source's v has rank one, so [1; I] is lifted
            source = self.feeder.sources[0]
            V0 = source.kv_ln / self.feeder.buses[0].kv_ln * np.exp(1j * np.radians(source.angles_deg))[pick]
            X = cp.Variable((n + 1, n + 1), hermitian=True)
            self.constraints.append(X[0, 0] == 1)
            parts: tuple[Any, Any, Any] = np.outer(V0, V0.conj()), V0[:, None] @ X[:1, 1:], X[1:, 1:]
        else:
            X = cp.Variable((2 * n, 2 * n), hermitian=True)
            self.constraints.append(X[:n, :n] == v[pick][:, pick])
            parts = X[:n, :n], X[:n, n:], X[n:, n:]
        self.constraints.append(X >> 0)
        self.blocks.append(X)
        return parts

    def _add_line(self, line: Line, nodes: tuple[int, ...], v: Any) -> Any:
        """It leaves a bus with these nodes and the lifted voltage v. Returns the lifted voltage at its far end."""
        limits = self.settings.limits
        ohms = 1e3 * self.feeder.buses[0].kv_ln ** 2 / self.base_kva
        z = (np.array(line.r_ohm) + 1j * np.array(line.x_ohm)) / ohms
        sending, S, l = self._add_block([nodes.index(node) for node in line.nodes[0]], v)
        received = sending - S @ z.conj().T - z @ S.H + z @ l @ z.conj().T
        for k, (near, far) in enumerate(zip(*line.nodes, strict=True)):
            self.injected[line.buses[0], near] -= S[k, k]
            self.injected[line.buses[1], far] += (S - z @ l)[k, k]
            squared = cp.real(received[k, k])
            self.constraints += [squared >= (limits.v_min or 0) ** 2, squared <= (limits.v_max or 2) ** 2]
        self.loss += cp.real(cp.trace(z @ l))
        if len(z) == 3:
            D = (np.eye(3) - 1 / 3) * _ROTATION[np.array(line.nodes[1]) - 1]
            self.unbalance += cp.real(cp.trace(D.conj().T @ D @ received))
        return received

    def _add_lines(self) -> None:
        """Outwards from the source."""
        children = defaultdict(list)
        for line in self.feeder.lines:
            if not line.is_open:
                children[line.buses[0]].append(line)
        source = self.feeder.sources[0]
        queue: list[tuple[str, tuple[int, ...], Any]] = [(source.bus, source.nodes, None)]
        for bus, nodes, v in queue:
            for line in children[bus]:
                queue.append((line.buses[1], line.nodes[1], self._add_line(line, nodes, v)))


def solve(study: Study) -> tuple[float, float]:
    """The relaxation's optimum and its worst λ2/λ1."""
    script = _Script(study)
    weights = study.settings.objective.weights
    cost = weights.get("loss", 0) * script.loss
    if "voltage_unbalance" in weights:
        cost += weights["voltage_unbalance"] * script.unbalance
    problem = cp.Problem(cp.Minimize(100 * cost), script.constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-7, tol_gap_rel=1e-7, tol_feas=1e-7, max_threads=1)
    eigenvalues = [np.sort(np.abs(np.linalg.eigvalsh(np.asarray(X.value)))) for X in script.blocks]
    return float(problem.value) / 100, float(max(values[-2] / values[-1] for values in eigenvalues))
