"""Whether a generator's own control would leave its power as it is: an inverter's curves, or a held voltage."""

import math

import numpy as np

from sdpflow.network.cache import cached
from sdpflow.network.feeder import Generator, InverterControl
from sdpflow.powerflow.instruments import one_reading
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.inverter import Inverter
from sdpflow.study.problem import Problem

_LEAST_TOLERANCE = 0.01
"""A change of under this share of an inverter's reactive limit does not count as a move, however fine its control
is."""
_VOLTAGE_TOLERANCE = 1e-3
"""A voltage within so many per unit of its set point counts as held."""


def _leaves_its_curves(unit: Generator, control: InverterControl, voltage: float, power: complex) -> bool:
    """Whether a unit that injects this kW + j kvar would inject another power at this voltage."""
    inverter = Inverter.of(unit, control)
    on_curves = complex(inverter.power(np.array(voltage), power))
    if control.kw_base == "available" and control.available_kw is not None:  # its power has been cut once already
        on_curves = complex(power.real, on_curves.imag)
    return abs(on_curves - power) > max(control.tolerance, _LEAST_TOLERANCE) * max(inverter.q_max, -inverter.q_min)


def _leaves_its_set_point(unit: Generator, voltage: float, kvar: float, tolerance: float = _VOLTAGE_TOLERANCE) -> bool:
    """Whether a unit that holds its voltage is away from it, and not at the reactive limit in that direction.

    A unit that has settled beyond a limit does not keep to it, as in pandapower without `enforce_q_lims`.
    """
    assert unit.holds_pu is not None
    if abs(voltage - unit.holds_pu) <= tolerance:
        return False
    limit = unit.kvar_max if voltage < unit.holds_pu else unit.kvar_min
    return limit is None or not math.isclose(kvar, limit, rel_tol=1e-6, abs_tol=1e-6)


@cached
def _controlled(problem: Problem) -> list[tuple[int, Generator, np.ndarray]]:
    """List each generator that has a control and that no device has taken over, with its number and its ports."""
    demand = problem.demand
    owner, port = demand.element_ports.T
    return [
        (number, unit, port[owner == number])
        for number, unit in enumerate(demand.elements)
        if isinstance(unit, Generator) and ((unit.control and not unit.control.unmodelled) or unit.holds_pu)
    ]


def _port_volts(state: FlowSolution) -> np.ndarray:
    """The magnitude of the voltage across each port, in volts."""
    demand = state.problem.demand
    return np.asarray(np.abs(demand.across @ state.V) * state.problem.grid.volts[demand.ports[:, 0]])


def missed_set_points(state: FlowSolution, tolerance: float) -> list[tuple[Generator, float]]:
    """List the unscaled generators that are further than `tolerance` from the voltage they hold, each with its own."""
    volts = _port_volts(state)
    found = [(unit, volts[ports].mean() / (1e3 * unit.kv)) for _, unit, ports in _controlled(state.problem)]
    return [(unit, pu) for unit, pu in found if unit.holds_pu and _leaves_its_set_point(unit, pu, unit.kvar, tolerance)]


def restless_generators(state: FlowSolution, index: int) -> list[str]:
    """The generators whose control would change their power in a step, as "inverter.NAME" or "generator.NAME"."""
    problem = state.problem
    scale = problem.study.settings.scale.pv  # it scales their ratings too
    if not scale or not _controlled(problem):
        return []
    demand = problem.demand
    volts = _port_volts(state)
    names = []
    for number, unit, ports in _controlled(problem):
        voltages = volts[ports] / (1e3 * unit.kv)
        active, reactive = demand.factors[index, number] / scale
        power = complex(unit.kw * active, unit.kvar * reactive)
        if unit.control is None:
            if _leaves_its_set_point(unit, voltages.mean(), power.imag):
                names.append(f"generator.{unit.name.removeprefix('generator.')}")
        elif _leaves_its_curves(unit, unit.control, one_reading(unit.control.reading, voltages), power):
            names.append(f"inverter.{unit.name}")
    return names
