"""The note on a power flow that has no solution."""

from typing import NamedTuple

from sdpflow.errors import listing
from sdpflow.network.feeder import Generator, Load, node_name
from sdpflow.powerflow.collapse import find_collapse
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution

_MOST_NAMED = 3


class Described(NamedTuple):
    """A collapse in words. Both parts are empty if there is nothing to say."""

    headline: str
    notes: list[str]


def _rated(element: Load | Generator) -> str:
    kind = "load" if isinstance(element, Load) else "generator"
    return f'{kind} "{element.name}" (rated {element.kw:,.6g} kW and {element.kvar:,.4g} kvar)'


def describe_collapse(flow: PowerFlow, state: FlowSolution, index: int, subject: str = "The power flow") -> Described:
    """Name the weakest bus and its load, if the power flow of step `index`, counted from 0, did not converge."""
    if state.converged or (collapse := find_collapse(flow, state)) is None:
        return Described("", [])
    problem = flow.problem
    bus, node = next(terminal for terminal, number in problem.grid.nodes.items() if number == collapse.node)
    named = collapse.elements[:_MOST_NAMED]
    when = f" in step {index + 1}" if problem.study.settings.horizon else ""
    note = (
        f"{subject}{when} has a solution up to about {100 * collapse.loading:.2g} % of its loads and injections. "
        f'There the weakest bus is "{bus}", phase {node_name(node)}, at {collapse.voltage:.2f} of its no-load voltage'
    )
    note += f", with {' and '.join(map(_rated, named))}." if named else "."
    if collapse.heaviest is not None and collapse.heaviest not in named:
        note += f' The heaviest burden is {_rated(collapse.heaviest)} at bus "{collapse.heaviest.bus}".'
    if any(element.band and element.band[0] > collapse.voltage for element in collapse.elements):
        note += " Voltage bands are off here; OpenDSS turns an element below its vminpu into an impedance."
    with_load = f", with {listing([element.name for element in named])}" if named else ""
    return Described(f'The weakest bus is "{bus}"{with_load}.', [note])
