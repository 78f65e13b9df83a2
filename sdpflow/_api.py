"""The public functions. They check their arguments and hand over to the private packages."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdpflow.analysis import compare as _compare
from sdpflow.analysis import power_flow as _power_flow
from sdpflow.analysis import solve as _solve
from sdpflow.analysis.evaluate import run as _evaluate
from sdpflow.analysis.inspection import run as _inspect
from sdpflow.analysis.long_horizon import Execution
from sdpflow.analysis.parallel import Progress, one_thread
from sdpflow.analysis.read_check import read_checked_feeder
from sdpflow.analysis.reconfigure import run as _reconfigure
from sdpflow.analysis.registry import SDP
from sdpflow.analysis.run import RunSettings
from sdpflow.analysis.site import run as _site
from sdpflow.analysis.site.candidates import Places, ratings
from sdpflow.analysis.site.search import Effort
from sdpflow.analysis.sweep import run as _sweep
from sdpflow.analysis.sweep.plan import Bounds, Values, make_plan
from sdpflow.io.study_file import make_study, read_study, revise
from sdpflow.network.feeder import Feeder
from sdpflow.network.study import Study
from sdpflow.results.evaluation import EvaluateBatchResult, EvaluateResult
from sdpflow.results.inspection import InspectResult
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.results import CompareResult, PowerFlowResult, Result, SolveResult, SweepResult, read_result
from sdpflow.results.siting import SiteResult

if TYPE_CHECKING:
    from sdpflow.analysis.custom.relaxation import Relaxation

Case = Study | Feeder | Mapping[str, Any] | str | Path


def _late(module: str, function: str) -> Any:
    """pandas and matplotlib are imported only when a result is first shown or saved."""
    return lambda *arguments: getattr(import_module(module), function)(*arguments)


Result._views.update(
    tables=_late("sdpflow.report.tables", "tables"),
    save=_late("sdpflow.report.folder", "save"),
    html=_late("sdpflow.report.html", "fragment"),
)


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
        return revise(case, overrides, read_checked_feeder) if overrides else case
    if isinstance(case, str | Path):
        return read_study(case, overrides or {}, read_checked_feeder)
    return make_study(case, overrides or {}, read_checked_feeder)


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
    return read_result(Path(path))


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
    return _inspect.inspect(load(study), find)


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

    return read_pandapower(Path(net)) if isinstance(net, str | Path) else feeder_from_net(net)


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


def power_flow(
    study: Case,
    *,
    linear: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    out: Path | str | None = None,
    summary_only: bool = False,
    progress: Progress | None = None,
) -> PowerFlowResult:
    """The exact AC power flow with every controllable device idle.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    linear : bool
        Whether to put the linear power flow beside it.
    jobs, scheduler, out, summary_only, progress
        As for `solve`.

    Returns
    -------
    PowerFlowResult

    Raises
    ------
    InputError
        If the case cannot be read, or `out` cannot be written.
    """
    how = Execution(jobs, scheduler, None if out is None else Path(out), summary_only, progress)
    with one_thread():
        return _power_flow.power_flow(load(study), how, linear=linear)


def solve(
    study: Case,
    model: str = SDP.name,
    solver: str = "auto",
    *,
    recover: bool = True,
    prove: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
    out: Path | str | None = None,
    summary_only: bool = False,
    progress: Progress | None = None,
) -> SolveResult:
    """Optimise the dispatch with one model, and replay it in the AC power flow.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    model, solver : str
        As `--model` and `--solver` name them.
    recover, prove : bool
        Without `recover`, an inexact relaxation returns its own dispatch, and there is no proof.
    jobs : int
        So many processes share the steps of a horizon that no storage couples.
    scheduler : str, optional
        The address of a Dask scheduler, in the place of `jobs`.
    out : path, optional
        A folder that keeps the steps of a long horizon as they finish, so that the same call resumes. Without one
        they go to a temporary folder. `result.save(out)` adds the rest of the result.
    summary_only : bool
        Of each step, keep only its figures, dispatch and violations.
    progress : callable, optional
        Called as `progress(done, total)`.

    Returns
    -------
    SolveResult
        The `steps` of a long horizon are read from disk as they are used.

    Raises
    ------
    InputError
        If the case cannot be read, `out` cannot be written, or coupled steps would not fit in memory.
    """
    how = Execution(jobs, scheduler, None if out is None else Path(out), summary_only, progress)
    with one_thread():
        return _solve.solve(load(study), model, RunSettings(solver, recover, prove), how)


def compare(
    study: Case,
    solver: str = "auto",
    *,
    models: Sequence[str] = (),
    prove: bool = True,
    jobs: int = 1,
    progress: Progress | None = None,
) -> CompareResult:
    """Solve a study with several models, and replay each dispatch in the AC power flow.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    models : list of str
        By default the SDP, the linear and the iterative model. `["socp"]` adds that model to them. If any other is
        named, just the SDP and those named are run.
    solver, prove, jobs, progress
        As for `solve`.

    Returns
    -------
    CompareResult
        `rows` has the idle feeder and each model, and `results` has each model's whole result. A model that fails is a
        row with that status.

    Raises
    ------
    InputError
        If the case cannot be read, or a model or the solver is unknown.
    """
    with one_thread():
        return _compare.compare(load(study), RunSettings(solver, prove=prove), jobs, progress, models)


def evaluate(
    study: Case,
    dispatch: Any,
    solver: str = "auto",
    *,
    rounding_kw: float | None = None,
    prove: bool = True,
    jobs: int = 1,
    progress: Progress | None = None,
) -> EvaluateResult | EvaluateBatchResult:
    """Replay a dispatch from anywhere: its objective, what it breaks, and its gap to the study's proven bound.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    dispatch : path, DataFrame, list of rows, result or complex array; or a list of those
        A table like `dispatch.csv`. An array holds `p_kw + 1j * q_kvar` in the order of a result's `dispatch`, with
        the steps of a horizon before that. A list, a column `sample` or one more axis in front makes a batch.
    rounding_kw : float, optional
        The unit that the powers are rounded to. A breach that this explains does not count. By default it is read from
        the figures, and is at most 0.1.
    prove : bool
        Whether to solve the study for its bound. The bound is remembered for later calls.
    solver, jobs, progress
        As for `solve`.

    Returns
    -------
    EvaluateResult, or EvaluateBatchResult for a batch

    Raises
    ------
    InputError
        Naming the row, if it fits no device of the study, is repeated, or holds no number; or if one is missing.
    """
    with one_thread():
        return _evaluate.evaluate(load(study), dispatch, rounding_kw, RunSettings(solver, prove=prove), jobs, progress)


def sweep(
    study: Case,
    vary: Mapping[str, Values] | None = None,
    *,
    random: Mapping[str, Bounds] | None = None,
    samples: int = 0,
    seed: int = 0,
    bisect: Mapping[str, Bounds] | None = None,
    models: Sequence[str] = (SDP.name,),
    solver: str = "auto",
    recover: bool = True,
    prove: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
    out: Path | str | None = None,
    progress: Progress | None = None,
) -> SweepResult:
    """Solve a study at many values of its keys, giving one row for each point and model.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    vary : mapping, optional
        Dotted study keys, each with a list of values or a spec such as "0:1:11" or "log:0.01:10:4". Every combination
        is solved.
    random : mapping, optional
        Dotted keys, each with the (low, high) between which every scenario draws it.
    samples, seed : int
        How many random scenarios to solve for each combination, and their seed.
    bisect : mapping, optional
        One dotted key, with the (low, high) in which to search for the value where exactness is lost.
    models : list of str
        The models to run at each point.
    solver, recover, prove, progress
        As for `solve`.
    jobs : int
        So many processes share the points.
    scheduler : str, optional
        The address of a Dask scheduler, in the place of `jobs`.
    out : path, optional
        A folder that keeps each finished point, so that the same call resumes.

    Returns
    -------
    SweepResult
        A point that fails is a row with that status.

    Raises
    ------
    InputError
        If a key, a value or a model is wrong, or `out` holds a different sweep.
    """
    plan = make_plan(vary or {}, random or {}, samples, seed, bisect or {})
    folder = None if out is None else Path(out)
    with one_thread():
        return _sweep.sweep(
            load(study), plan, models, RunSettings(solver, recover, prove), jobs, scheduler, folder, progress
        )


def site(
    study: Case,
    sop: str | None = None,
    pairs: Sequence[str | Sequence[str]] | None = None,
    *,
    all_pairs: bool = False,
    within: float | None = None,
    hops: int | None = None,
    kva: float | Sequence[float] | str | None = None,
    loss_coefficient: float | None = None,
    dc_link: str | None = None,
    top: int = 5,
    max_solves: int = 120,
    exhaustive: bool = False,
    solver: str = "auto",
    prove: bool = True,
    jobs: int = 1,
    out: Path | str | None = None,
    progress: Progress | None = None,
) -> SiteResult:
    """Rank places for a soft open point by the study's objective. By default they are the feeder's open ties.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.
    sop : str, optional
        One of the study's soft open points, whose own buses are then ignored; or a name for a new one, which needs
        `kva`. It may be left out unless the study has several.
    pairs : list of pairs of bus names, optional
        The places to try.
    all_pairs : bool
        Try every pair of buses that have the soft open point's phases.
    within, hops : optional
        Try those of these pairs that are at most this far apart, in the units of the feeder's coordinates, or at most
        so many branches apart.
    kva : number or list of numbers, optional
        Ratings per phase, each ranked on its own.
    loss_coefficient, dc_link : optional
        As in a `[[sop]]` table.
    top, max_solves : int
        A list of more than 20 places is screened until its `top` leading places are known, or `max_solves` programs
        have been solved at a rating.
    exhaustive : bool
        Solve every place instead.
    solver, jobs, progress
        As for `solve`. The result does not depend on `jobs`.
    prove : bool
        Whether to prove the winner's dispatch, and to use the joint relaxation on rivals that the paper's leaves open.
    out : path, optional
        A folder that keeps each solve, so that the same call resumes.

    Returns
    -------
    SiteResult
        `rows` has every place at every rating, the best first. `sdpflow.figures.ranking` draws it.

    Raises
    ------
    InputError
        If the soft open point or a bus is unknown, or there is no candidate.
    """
    loaded = load(study)
    table = {"loss_coefficient": loss_coefficient, "dc_link": dc_link}
    given = [] if pairs is None else [pairs] if isinstance(pairs, str) else list(pairs)
    with one_thread():
        return _site.site(
            loaded,
            sop,
            {key: value for key, value in table.items() if value is not None},
            ratings(loaded, kva),
            Places(given, all_pairs, within, hops),
            Effort(top, max_solves, exhaustive),
            RunSettings(solver, prove=prove),
            jobs,
            None if out is None else Path(out),
            progress,
        )


def relax(study: Case) -> "Relaxation":
    """Open a study's SDP, to add constraints and objective terms of your own.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes.

    Returns
    -------
    Relaxation
        It gives v, l, S and the devices' powers as CVXPY expressions.

    Raises
    ------
    InputError
        If the case cannot be read.
    """
    from sdpflow.analysis.custom.relaxation import Relaxation

    with one_thread():
        return Relaxation(load(study))


def reconfigure(
    study: Case, solver: str = "auto", *, jobs: int = 1, progress: Progress | None = None
) -> ReconfigureResult:
    """Choose each period's radial topology, taps and watt-var curves for least loss, and replay them on every step.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes. Its `[reconfiguration]` has the switches, periods, gap and time limit.
    solver : str
        "auto", "scip", "highs" or "cvxpy:NAME".
    jobs : int
        So many processes share the periods.
    progress : callable, optional
        Called as `progress(done, total)`, also during a solve. Each period counts 100.

    Returns
    -------
    ReconfigureResult
        `periods` has each plan, and `study_for` makes a study of one.

    Raises
    ------
    InputError
        If the case cannot be read, the solver is unknown, or a switch joins different phases.
    """
    with one_thread():
        return _reconfigure.reconfigure(load(study), solver, jobs, progress)
