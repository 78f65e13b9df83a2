"""Where a power flow that has no solution gives way.

Every power is multiplied by λ, and bisection finds about the largest λ that still has a solution: the nose of the
P–V curve. The weakest port is the one whose voltage has moved furthest from its no-load value there.
"""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.network.feeder import Generator, Load
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution

_DESCENT = 4.0
"""λ is divided by this until there is a solution."""
_LEAST_LOADING = 1e-7
"""The search gives up here. Powers typed in W for MW would still be found."""
_BISECTIONS = 6
"""These bring a factor of 4 down to 2 %."""
_ENERGISED_PU = 0.05
"""A port with less voltage at no load lies on a neutral, and has no voltage to lose."""


@dataclass(frozen=True)
class Collapse:
    """The last solution on the way to a collapse."""

    loading: float
    """λ, the share of the step's powers that the feeder carries."""
    node: int
    """The weakest node."""
    voltage: float
    """The voltage across the weakest port, as a share of that with no load."""
    elements: list[Load | Generator]
    """The feeder's loads and generators on that port."""
    heaviest: Load | Generator | None
    """The element with the largest power × (change of voltage)², which is the likeliest cause."""


def _nose(flow: PowerFlow, failed: FlowSolution) -> tuple[float, FlowSolution] | None:
    """Find by bisection the highest share of the load at which the power flow converges, and the flow there."""

    def solved(loading: float) -> FlowSolution:
        curves = failed.step.curves and failed.step.curves.scaled(loading)
        step = replace(failed.step, coefficients=loading * failed.step.coefficients, curves=curves)
        return flow.solve(step, loading * np.nan_to_num(failed.dispatch))

    low = 1 / _DESCENT
    while not (state := solved(low)).converged:
        low /= _DESCENT
        if low < _LEAST_LOADING:
            return None
    high = low * _DESCENT
    for _ in range(_BISECTIONS):
        middle = (low * high) ** 0.5
        if (trial := solved(middle)).converged:
            low, state = middle, trial
        else:
            high = middle
    return low, state


def find_collapse(flow: PowerFlow, failed: FlowSolution) -> Collapse | None:
    """Trace a power flow that did not converge. Return None if it has no solution even with almost no load."""
    if (nose := _nose(flow, failed)) is None:
        return None
    loading, state = nose
    demand = flow.problem.demand
    no_load = demand.across @ flow.at(failed.step).flat.V
    u = demand.across @ state.V
    live = np.abs(no_load) > _ENERGISED_PU
    if not live.any():
        return None
    ratio = np.divide(u, no_load, out=np.ones_like(u), where=live)
    moved = np.abs(ratio - 1)
    power = np.abs(u * state.port_currents)
    weakest = np.lexsort((power, moved.round(4)))[-1]  # an idle port further out shows the same voltage

    def on_port(port: np.intp) -> list[Load | Generator]:
        owners = demand.element_ports[demand.element_ports[:, 1] == port, 0]
        return sorted((demand.elements[owner] for owner in owners), key=lambda each: -abs(complex(each.kw, each.kvar)))

    heaviest = next(iter(on_port((moved**2 * power).argmax())), None)
    return Collapse(loading, int(demand.ports[weakest, 0]), float(abs(ratio[weakest])), on_port(weakest), heaviest)
