"""The public functions that read, list and convert; none solves anything."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdpflow._api.results import KINDS, InspectResult, Result, published
from sdpflow.conic import memory
from sdpflow.io.arguments import checked
from sdpflow.io.in_memory import is_net
from sdpflow.io.study_file import make_study, read_study, revise
from sdpflow.network.feeder import Feeder
from sdpflow.report.saved import read_result
from sdpflow.study.study import Study
from sdpflow.workflows.read_check import checked_net, read_checked_feeder

Case = Study | Feeder | Mapping[str, Any] | str | Path


@checked
def load(case: Case, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read or make a study, or change one that is already loaded.

    Parameters
    ----------
    case : str, Path, Feeder, dict or Study
        A built-in case, a study file, a feeder file, a `Feeder`, a pandapower net, or a dictionary with the keys of a
        study file. There, `feeder` may be a `Feeder` or a net, and `horizon.profiles` may hold DataFrames.
    overrides : mapping, optional
        Dotted study keys and their values, as `--set` gives them. None removes a key.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        Naming the file, the element and the cause.
    """
    if isinstance(case, Study):
        study = revise(case, overrides, read_checked_feeder) if overrides else case
    elif isinstance(case, str | Path):
        study = read_study(case, overrides or {}, read_checked_feeder)
    else:
        study = make_study(case, overrides or {}, read_checked_feeder)
    named = [keys.get("feeder") for keys in (case, overrides) if isinstance(keys, Mapping)]
    if any(map(is_net, [case, *named])):
        checked_net(study.feeder, study.name)
    memory.check_feeder_fits(study.name, sum(len(line.r_ohm) for line in study.feeder.lines))
    return study


def load_to_optimise(case: Case) -> Study:
    """Load a study, and refuse it early if its feeder is too large to optimise in the memory that is free."""
    with memory.for_optimising():
        return load(case)


@checked
def load_result(path: str | Path) -> Result:
    """Read a saved result back.

    Parameters
    ----------
    path : str or Path
        A `result.json`, or the folder that holds it.

    Returns
    -------
    Result
        Of the class that was saved. It has no feeder, so it can be shown and drawn but makes no study or script.

    Raises
    ------
    InputError
        If the file is missing, is not a result, or has a later format.
    """
    return read_result(Path(path), KINDS)


@checked
def inspect(study: Case, find: str | None = None) -> InspectResult:
    """List a feeder's buses and elements, with the study's switches and taps set. Nothing is solved.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    find : str, optional
        Keep only the names that hold this text or match it with `*` and `?`, and what is connected to such a bus.

    Returns
    -------
    InspectResult
        `sdpflow.figures.labelled_map` draws it.

    Raises
    ------
    InputError
        If the case cannot be read.
    """
    from sdpflow.workflows.inspection import run as _inspect

    return published(_inspect.inspect(load(study), find))


@checked
def from_pandapower(net: Any) -> Feeder:
    """A pandapower net as a three-phase feeder, whose buses and lines are named by their indices.

    Parameters
    ----------
    net : pandapowerNet, or the path of its JSON file
        It is not changed.

    Returns
    -------
    Feeder
        Its `notes` say what was assumed or left out.

    Raises
    ------
    InputError
        Naming the element, if one in service has no model here; or if a file is given and pandapower is missing.
    """
    from sdpflow.io.pandapower.json_file import read_pandapower
    from sdpflow.io.pandapower.reader import feeder_from_net

    if isinstance(net, str | Path):
        return checked_net(read_pandapower(Path(net)), str(net))
    feeder = feeder_from_net(net)
    return checked_net(feeder, feeder.name)


@checked
def to_pandapower(result: Result, net: Any, step: int | None = None) -> Any:
    """A copy of a pandapower net in the state that a result describes, ready for `runpp_3ph`.

    Parameters
    ----------
    result : SolveResult or PowerFlowResult
        Computed on `from_pandapower(net)`, or on the net's JSON file.
    net : pandapowerNet
        It is not changed.
    step : int, optional
        Of a horizon, counted from 1. By default the result's `peak_step`.

    Returns
    -------
    pandapowerNet
        With an `asymmetric_sgen` for each device and bus, and the study's scaling, switches and taps.

    Raises
    ------
    InputError
        If the result has no dispatch, was loaded from a file, or belongs to another net.
    """
    from sdpflow.report.pandapower_net import net_with_dispatch

    return net_with_dispatch(result, net, step)
