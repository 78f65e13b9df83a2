"""The SDP relaxation of optimal power flow on unbalanced feeders, with a verdict and a proof.

The names in `__all__` and the module `sdpflow.figures` are public. Every subpackage is private.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sdpflow._version import __version__
from sdpflow.errors import InputError

if TYPE_CHECKING:
    from sdpflow._api import (
        CompareResult,
        EvaluateBatchResult,
        EvaluateResult,
        Feeder,
        HostResult,
        InspectResult,
        PowerFlowResult,
        ReconfigureResult,
        Result,
        SiteResult,
        SolveResult,
        Study,
        SweepResult,
        compare,
        evaluate,
        from_pandapower,
        host,
        inspect,
        load,
        load_result,
        power_flow,
        reconfigure,
        relax,
        site,
        solve,
        sweep,
        to_pandapower,
        verify,
    )
    from sdpflow._api.relaxation import Relaxation

__all__ = [
    "CompareResult",
    "EvaluateBatchResult",
    "EvaluateResult",
    "Feeder",
    "HostResult",
    "InputError",
    "InspectResult",
    "PowerFlowResult",
    "ReconfigureResult",
    "Relaxation",
    "Result",
    "SiteResult",
    "SolveResult",
    "Study",
    "SweepResult",
    "__version__",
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

# The log is silent, even about errors, until the application gives it a handler.
logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    """NumPy and the solvers load on first use, so that `sdpflow --help` answers at once."""
    if name == "figures":
        return import_module("sdpflow.figures")
    if name not in __all__:
        raise AttributeError(f"module 'sdpflow' has no attribute '{name}'")
    return getattr(import_module("sdpflow._api.relaxation" if name == "Relaxation" else "sdpflow._api"), name)


def __dir__() -> list[str]:
    return [*__all__, "figures"]
