"""A size that no plant can pass, from the voltages' magnitudes alone. It closes the range that the proof must cover.

With the plant's ports at the voltages u and injecting i, and every other port drawing j, the network says

    u = u₀ + Z i − Z′ j,   so   |i| ≤ |Z⁻¹| (|u| + |u₀|) + |Z⁻¹ Z′| |j|,

and the plant's power is at most Σ |u| |i|. That is about twice the bus's short-circuit power.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.evaluation import ProblemCache
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.moment.region import GREATEST_SHARE, LEAST_SHARE
from sdpflow.powerflow.circuit import Circuit, held_shunts
from sdpflow.results.assumption import Assumption
from sdpflow.study.demand import Step


def _greatest_currents(cache: ProblemCache, step: Step, ranges: np.ndarray, plant: np.ndarray) -> np.ndarray:
    """The most that each port can draw within its range of voltage, the plant aside."""
    demand = cache.problem.demand
    ratings = demand.device_phases.rating.copy()
    ratings[demand.volt_var] += np.abs(step.curves.power(ranges[1])) if step.curves else 0.0
    ratings[plant] = 0.0
    loads = (np.abs(step.coefficients) * (ranges[:, :, None] ** (demand.exponents - 1)).max(axis=0)).sum(axis=1)
    return np.asarray(loads + demand.to_ports @ ratings / ranges[0])


def greatest_power(cache: ProblemCache, step: Step) -> tuple[float, list[Assumption]]:
    """The most active power that the plant could inject in a step, in per unit, and what that assumes.

    It holds for the network as it stands, and is infinite if nothing but the source sets the plant's voltage.
    """
    cache = cache.at(step)
    problem = cache.problem
    demand = problem.demand
    plant = demand.device_phases.of("plant")
    no_load = np.maximum(np.abs(demand.across @ cache.flow.flat.V), np.finfo(float).eps)
    floor, ceiling = port_voltage_limits(problem)
    low = np.where(floor > 0, floor, LEAST_SHARE * np.minimum(no_load, ceiling))
    high = np.where(np.isfinite(ceiling), ceiling, GREATEST_SHARE * np.maximum(no_load, floor))
    unbounded = np.flatnonzero((floor == 0) | np.isinf(ceiling))
    buses = [problem.grid.terminals[node][0] for node in demand.ports[unbounded].max(axis=1).tolist()]
    assumptions = [Assumption.on("voltage_range", buses)] if buses else []

    ports = demand.device_port[plant]
    if len(ports) == 3 and len(demand.device_phases.rows[plant[0]].phase) == 2:
        ports = ports[:2]  # a current that circles a delta carries no power
    circuit = Circuit(problem.grid, held_shunts(problem.grid))
    injected = circuit.port_columns(sp.csr_array(demand.across[ports])).toarray() + 0j
    injected[: circuit.sources] = 0.0
    u_0 = (demand.across @ circuit.solve(circuit.right)[: circuit.nodes])[ports]
    Z = (demand.across @ circuit.solve(injected)[: circuit.nodes])[ports]
    Z_others = (demand.across @ circuit.solve(injected, trans="T")[: circuit.nodes]).T
    try:
        Y = np.linalg.inv(Z)
    except np.linalg.LinAlgError:
        return np.inf, assumptions
    others = _greatest_currents(cache, step, np.stack([low, high]), plant)
    currents = np.abs(Y) @ high[ports] + np.abs(Y @ u_0) + np.abs(Y @ Z_others) @ others
    return float(high[ports] @ currents), assumptions
