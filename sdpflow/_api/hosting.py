"""The public function for hosting capacity."""

from collections.abc import Sequence
from pathlib import Path

from sdpflow._api.cases import Case, load_to_optimise
from sdpflow._api.results import HostResult, published
from sdpflow.io.arguments import checked
from sdpflow.runtime.parallel import Progress, one_thread


@checked
def host(
    study: Case,
    buses: str | int | Sequence[str | int] | None = None,
    *,
    power_factor: float = 1.0,
    profile: str | None = None,
    phases: str | None = None,
    connection: str | None = None,
    balanced: bool = True,
    solver: str = "auto",
    prove: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
    out: Path | str | None = None,
    progress: Progress | None = None,
) -> HostResult:
    """Find the largest plant that each of some buses can take, with the help of the study's devices and controls.

    Parameters
    ----------
    study : Study
        Or anything that `load` takes. Its limits must hold in every step, and its objective plays no part.
    buses : str or list of str, optional
        Each is taken by itself. By default they are all the buses but a source's.
    power_factor : float
        A positive one injects reactive power, and a negative one absorbs it.
    profile : str, optional
        The column of the horizon's profiles that multiplies the plant's size. By default it is at full output always.
    phases, connection : str, optional
        As for a device of a study. By default the plant has all the phases of its bus.
    balanced : bool
        With False, each phase has a size of its own.
    solver, prove, progress
        As for `solve`.
    jobs, scheduler
        As for `sweep`. The buses are shared out.
    out : path, optional
        A folder that keeps each finished bus, so that the same call resumes.

    Returns
    -------
    HostResult
        A bus that fails is a row with that status.

    Raises
    ------
    InputError
        If a bus or the plant is wrong, the study has no limits, or `out` holds other work.
    """
    from sdpflow.workflows.host import run as _host
    from sdpflow.workflows.host.plant import Plant

    given = [buses] if isinstance(buses, str | int) else buses
    names = None if given is None else [name for each in given for name in str(each).split(",")]
    plant = Plant(float(power_factor), profile, phases, connection, balanced)
    folder = None if out is None else Path(out)
    with one_thread():
        record = _host.host(load_to_optimise(study), names, plant, solver, prove, jobs, scheduler, folder, progress)
    return published(record)
