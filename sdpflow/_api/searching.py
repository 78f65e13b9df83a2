"""The public functions that search over many studies or topologies."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from sdpflow._api.cases import Case, load_to_optimise
from sdpflow._api.results import ReconfigureResult, SiteResult, SweepResult, published
from sdpflow.errors import InputError
from sdpflow.io.arguments import checked
from sdpflow.runtime.parallel import Progress, one_thread
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.sweep.plan import Bounds, Values, make_plan


@checked
def sweep(
    study: Case,
    vary: Mapping[str, Values] | None = None,
    *,
    random: Mapping[str, Bounds] | None = None,
    samples: int = 0,
    seed: int = 0,
    bisect: Mapping[str, Bounds] | None = None,
    models: str | Sequence[str] = (SDP.name,),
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
    from sdpflow.workflows.sweep import run as _sweep

    plan = make_plan(vary or {}, random or {}, samples, seed, bisect or {})
    folder = None if out is None else Path(out)
    with one_thread():
        record = _sweep.sweep(
            load_to_optimise(study),
            plan,
            models,
            RunSettings(solver, recover, prove),
            jobs,
            scheduler,
            folder,
            progress,
        )
    return published(record)


@checked
def site(
    study: Case,
    sop: str | None = None,
    pairs: str | Sequence[str | Sequence[str | int]] | None = None,
    *,
    all_pairs: bool = False,
    within: float | None = None,
    hops: int | None = None,
    kva: float | Sequence[float] | str | None = None,
    loss_coefficient: float | None = None,
    kva_cost: float | None = None,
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
    loss_coefficient, kva_cost, dc_link : optional
        As in a `[[sop]]` table. With a cost, each rating of `kva` is paid for; without `kva`, each place is sized.
    top, max_solves : int
        A list of more than 20 places is screened until its `top` leading places are known, or `max_solves` programs
        have been solved at a rating. With free taps or capacitors, up to `max_solves` places are solved.
    exhaustive : bool
        Solve every place instead.
    solver, jobs, progress
        As for `solve`. The result does not depend on `jobs`.
    prove : bool
        Whether to prove the winner's dispatch, and to use the moment relaxation on rivals that the paper's leaves open.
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
    from sdpflow.workflows.site import run as _site
    from sdpflow.workflows.site.candidates import Places, ratings
    from sdpflow.workflows.site.search import Effort

    loaded = load_to_optimise(study)
    table = {"loss_coefficient": loss_coefficient, "kva_cost": kva_cost, "dc_link": dc_link}
    given: list[Any] = [pairs] if isinstance(pairs, str) else list(pairs or ())
    places = Places(given, all_pairs, within, hops)
    if pairs is not None and not given and not places.by_distance:
        raise InputError(f"{loaded.name}: site: pairs is empty; leave it out to try the feeder's open ties")
    with one_thread():
        record = _site.site(
            loaded,
            sop,
            {key: value for key, value in table.items() if value is not None},
            ratings(loaded, kva),
            places,
            Effort(top, max_solves, exhaustive),
            RunSettings(solver, prove=prove),
            jobs,
            None if out is None else Path(out),
            progress,
        )
    return published(record)


@checked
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
    from sdpflow.workflows.reconfigure import run as _reconfigure

    with one_thread():
        return published(_reconfigure.reconfigure(load_to_optimise(study), solver, jobs, progress))
