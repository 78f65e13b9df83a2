"""The bands, vminpu to vmaxpu, outside which OpenDSS turns a load or a generator into a constant impedance.

Here an element keeps its declared law at every voltage. These functions find where that makes a difference.
"""

import numpy as np

from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.network.cache import cached
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.assumption import Assumption, AssumptionKind
from sdpflow.study.curve_notes import units_on_chords
from sdpflow.study.problem import Problem

_ROUNDING = 1e-9
"""A limit that equals a band to this share does not reach outside it."""


def _outside(problem: Problem, least: np.ndarray, greatest: np.ndarray) -> np.ndarray:
    """The numbers of the elements with a port whose range of voltage, in per unit, leaves the element's band."""
    demand = problem.demand
    owner, port = demand.element_ports.T
    bands = np.array([element.band or (0.0, np.inf) for element in demand.elements]).reshape(-1, 2)
    low, high = bands[owner].T
    rated_volts = np.array([1e3 * element.kv for element in demand.elements])[owner]
    to_rated = problem.grid.volts[demand.ports[port, 0]] / rated_volts
    outside = (least[port] * to_rated < low * (1 - _ROUNDING)) | (greatest[port] * to_rated > high * (1 + _ROUNDING))
    return np.unique(owner[outside])


def outside_their_bands(states: list[FlowSolution]) -> list[str]:
    """The names of the loads and generators whose voltage leaves their band in any power flow of one topology."""
    magnitudes = np.abs([state.problem.demand.across @ state.V for state in states if state.converged])
    if not len(magnitudes):
        return []
    problem = states[0].problem
    return [problem.demand.elements[k].name for k in _outside(problem, magnitudes.min(axis=0), magnitudes.max(axis=0))]


@cached
def bands_assumed_off(problem: Problem) -> tuple[Assumption, ...]:
    """Return what every claim on a problem assumes of its elements' laws.

    A band is off if the limits let a voltage leave it, which does not affect an impedance.
    """
    elements = [problem.demand.elements[k] for k in _outside(problem, *port_voltage_limits(problem))]
    affected = [each.name for each in elements if any(exponent != 2 for _, exponent in (*each.p_law, *each.q_law))]
    subjects: dict[AssumptionKind, list[str]] = {
        "load_bands_off": affected,
        "inverter_chords": units_on_chords(problem.demand),
    }
    return tuple(Assumption.on(kind, names) for kind, names in subjects.items() if names)
