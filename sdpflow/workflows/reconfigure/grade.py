"""How far a period's plan is from the bound that `solve` proves on the AC loss, with the same switches and taps."""

from dataclasses import replace

from sdpflow.certificate.claims import applied
from sdpflow.errors import InputError
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.evaluation.gap import disproves
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.results.plan import Period
from sdpflow.study.controls import find_regulators
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study, Switches
from sdpflow.study.weights import Objective
from sdpflow.workflows.solve.topology import proof_of_topologies

_EFFORT_SHARE = 0.2
"""By default the bound gets this share of the solves that `solve` would spend, since it only grades the plan."""
_MOST_NODE_STEPS = 1000
"""A period with more nodes times steps is graded only if the study sets `options.proof_solves`."""


def _same_choices(network: Network) -> Study:
    """A study of least loss that allows every plan of `reconfigure`, and idles the devices that it can leave out."""
    study = network.problem.study
    settings = study.settings
    meshed = network.problem.grid.feeder
    always_closed = {line.name for line in meshed.lines if not line.is_open}
    free = tuple(switch.name for switch in network.radial.switches)
    closed = {name.removeprefix("line.") for name in settings.switches.close}
    closed |= (always_closed & set(network.open_before)) - set(free)
    opened = {name.removeprefix("line.") for name in (*settings.switches.open, *settings.switches.sequence)} - closed
    controlled = {control.name for changer in network.controlled for control in changer.controls}
    regulators = tuple(
        table.model_copy(update={"tap": None}) if find_regulators(study, table.name)[0].name in controlled else table
        for table in settings.regulator
    )
    changes = {
        "objective": Objective(loss=1.0),
        "switches": Switches(open=tuple(sorted(opened)), close=tuple(sorted(closed)), choose=free),
        "regulator": regulators,
        "match": None,
        "sop": (),
        "der": tuple(der for der in settings.der if der.element is not None),
        "ess": tuple(ess for ess in settings.ess if ess.element is not None),
        "horizon": settings.horizon and settings.horizon.model_copy(update={"weight": None, "shared": None}),
    }
    return replace(study, settings=settings.model_copy(update=changes))


def can_be_graded(network: Network, steps: range) -> bool:
    """Whether there is a topology to choose, no curve to design, which `solve` cannot, and budget enough."""
    solves = network.problem.options.proof_solves
    is_small = len(steps) * len(network.problem.grid.nodes) <= _MOST_NODE_STEPS
    return bool(network.radial.switches) and not network.inverters and (is_small if solves is None else solves > 0)


def graded(network: Network, steps: range, period: Period, seconds: float) -> Period:
    """The period with its proof, if one is found within so many seconds. A plan with no AC power flow gets none."""
    if not can_be_graded(network, steps) or period.loss_kw is None or seconds <= 0:
        return period
    try:
        evaluator = Evaluator(ProblemCache(build_problem(_same_choices(network))), list(steps))
    except InputError:  # a device is on an island until some switch closes
        return period
    proof = proof_of_topologies(evaluator, _EFFORT_SHARE, seconds)
    to_kw = evaluator.problem.grid.base_kva / len(steps)
    proof = applied(proof, period.loss_kw / to_kw if period.feasible else None, evaluator.gap_scale)
    if period.feasible and (proof.status == "infeasible" or disproves(proof.gap or 0.0)):
        return period
    bound_kw = None if proof.lower_bound is None else proof.lower_bound * to_kw
    return period.model_copy(update={"proof": proof, "proven_bound_kw": bound_kw})
