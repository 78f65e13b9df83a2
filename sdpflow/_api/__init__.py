"""The public functions. They check their arguments and hand over to the private packages.

Those that a solve does not need are imported when they are first called, so that a first solve starts sooner.
"""

from importlib import import_module
from typing import Any

from sdpflow._api.cases import from_pandapower, inspect, load, load_result, to_pandapower
from sdpflow._api.searching import reconfigure, site, sweep
from sdpflow._api.solving import compare, evaluate, power_flow, relax, solve
from sdpflow.network.feeder import Feeder
from sdpflow.results.evaluation import EvaluateBatchResult, EvaluateResult
from sdpflow.results.inspection import InspectResult
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.results import CompareResult, PowerFlowResult, Result, SolveResult, SweepResult
from sdpflow.results.siting import SiteResult
from sdpflow.study.study import Study

__all__ = [
    "CompareResult",
    "EvaluateBatchResult",
    "EvaluateResult",
    "Feeder",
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
]


def _late(module: str, function: str) -> Any:
    """pandas and matplotlib are imported only when a result is first shown or saved."""
    return lambda *arguments: getattr(import_module(module), function)(*arguments)


Result._views.update(
    tables=_late("sdpflow.report.tables", "tables"),
    save=_late("sdpflow.report.folder", "save"),
    html=_late("sdpflow.report.html", "fragment"),
)
