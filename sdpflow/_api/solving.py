"""The public functions that solve one study."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sdpflow._api.cases import Case, load, load_result, load_to_optimise
from sdpflow._api.results import (
    CompareResult,
    EvaluateBatchResult,
    EvaluateResult,
    PowerFlowResult,
    SolveResult,
    published,
)
from sdpflow.checker.claim import Verification
from sdpflow.io.arguments import checked
from sdpflow.runtime.parallel import Progress, one_thread
from sdpflow.runtime.parts import Execution
from sdpflow.workflows import power_flow as _power_flow
from sdpflow.workflows import verify as _verify
from sdpflow.workflows.solve import stored as _solve
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.run import RunSettings

if TYPE_CHECKING:
    from sdpflow._api.relaxation import Relaxation


@checked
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
        return published(_power_flow.power_flow(load(study), how, linear=linear))


@checked
def solve(
    study: Case,
    model: str = SDP.name,
    solver: str = "auto",
    *,
    recover: bool = True,
    prove: bool = True,
    certificate: Path | str | None = None,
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
    certificate : path, optional
        Write the proof to this file, for `verify`. It is gzipped if its name ends in `.gz`. If the checker would not
        accept one, none is written: `result.certificate` is then None, and a note says why.
    jobs : int
        So many processes share the steps of a horizon that no storage couples, or else the nodes of the proof's search.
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
    settings = RunSettings(solver, recover, prove, certificate=None if certificate is None else Path(certificate))
    with one_thread():
        return published(_solve.solve(load_to_optimise(study), model, settings, how))


@checked
def verify(path: Path | str, study: Case | None = None) -> Verification:
    """Check a certificate in rigorous arithmetic, with no solver.

    Parameters
    ----------
    path : path
        A file that `solve` wrote as its `certificate`.
    study : Study, optional
        Or anything that `load` takes. The certificate is then valid only if its problem is this study's.

    Returns
    -------
    Verification
        It has `valid`, `status`, `lower_bound`, `objective`, `assumptions`, `summary` and `sha256`. A file that is
        damaged or forged is not `valid`, and `summary` says why.

    Raises
    ------
    InputError
        If the file or the study cannot be read.
    """
    return _verify.verify(Path(path), None if study is None else load(study))


@checked
def compare(
    study: Case,
    solver: str = "auto",
    *,
    models: str | Sequence[str] = (),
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
        By default the SDP, the linear and the iterative model. `"socp"` and `"local"` add to them. If any other is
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
    from sdpflow.workflows import compare as _compare

    with one_thread():
        record = _compare.compare(load_to_optimise(study), RunSettings(solver, prove=prove), jobs, progress, models)
    return published(record)


@checked
def evaluate(
    study: Case,
    dispatch: Any = None,
    solver: str = "auto",
    *,
    settings: Any = None,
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
        the steps of a horizon before that. A list, a column `sample` or one more axis in front makes a batch. The
        path may be that of a saved result. By default the devices are idle.
    settings : dict, path, DataFrame, list of rows or result, optional
        The taps, capacitor steps and open lines: a dictionary of `taps`, `capacitors` and `open`, a list of one for
        each step, or a table like `settings.csv`. By default they are those of the result that is given as `dispatch`.
        A local control that is given no position settles.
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
    from sdpflow.workflows.evaluate import inputs
    from sdpflow.workflows.evaluate import run as _evaluate

    loaded = load_to_optimise(study) if prove else load(study)
    read = partial(inputs.read_dispatches, given=dispatch, settings=settings, load_result=load_result)
    with one_thread():
        record = _evaluate.evaluate(loaded, read, rounding_kw, RunSettings(solver, prove=prove), jobs, progress)
    return published(record)


@checked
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
    from sdpflow._api.relaxation import Relaxation

    with one_thread():
        return Relaxation(load_to_optimise(study))
