"""The public functions. They check their arguments and hand over to the private packages.

Those that a solve does not need are imported when they are first called, so that a first solve starts sooner.
"""

from sdpflow._api.cases import from_pandapower, inspect, load, load_result, to_pandapower
from sdpflow._api.hosting import host
from sdpflow._api.results import (
    CompareResult,
    EvaluateBatchResult,
    EvaluateResult,
    HostResult,
    InspectResult,
    PowerFlowResult,
    ReconfigureResult,
    Result,
    SiteResult,
    SolveResult,
    SweepResult,
)
from sdpflow._api.searching import reconfigure, site, sweep
from sdpflow._api.solving import compare, evaluate, power_flow, relax, solve, verify
from sdpflow.network.feeder import Feeder
from sdpflow.study.study import Study

__all__ = [
    "CompareResult",
    "EvaluateBatchResult",
    "EvaluateResult",
    "Feeder",
    "HostResult",
    "InspectResult",
    "PowerFlowResult",
    "ReconfigureResult",
    "Result",
    "SiteResult",
    "SolveResult",
    "Study",
    "SweepResult",
    "compare",
    "evaluate",
    "from_pandapower",
    "host",
    "inspect",
    "load",
    "load_result",
    "power_flow",
    "reconfigure",
    "relax",
    "site",
    "solve",
    "sweep",
    "to_pandapower",
    "verify",
]
