"""The result of `reconfigure`: for each period, the switches, taps and curves, and their replay."""

from typing import Any, Literal

from sdpflow.errors import InputError
from sdpflow.io.arguments import checked
from sdpflow.io.study_file import revise, window
from sdpflow.results.records import Part, Proof, SolverReport, Status, Violation
from sdpflow.results.results import Result
from sdpflow.study.controls import find_regulators
from sdpflow.study.study import Study
from sdpflow.study.switching import operated


class Tap(Part):
    """The position of a controlled regulator during a period, in OpenDSS's tap numbers."""

    regulator: str
    control: Literal["local", "remote"]
    tap: int
    """A local regulator spends the most steps of the replay here."""
    lowest: int
    highest: int
    operations: int
    """The tap moves by so many steps within the period."""


class Curve(Part):
    """A watt-var curve. It absorbs nothing up to `p1_kw`, and then more, up to `kvar` at `p2_kw`, on each phase."""

    device: str
    bus: str
    kw: float
    """This is the rated output."""
    p1_kw: float
    p2_kw: float
    kvar: float
    watt_var: tuple[float, float]
    """These are the breakpoints as fractions of `kw`, as a study file takes them."""
    sample_kw: list[float] = []
    sample_kvar: list[float] = []
    """These are the injections in the mixed-integer program, at each of the period's samples."""


class Period(Part):
    """One period's plan. Its figures come from the AC replay unless named otherwise, and are empty with no plan."""

    number: int
    start_h: float
    end_h: float
    """Hours count from the start of the horizon. A study with no horizon is one period of one hour."""
    first_step: int
    last_step: int
    samples: list[int]
    """The program saw these steps. Steps count from 1."""
    status: Status
    summary: str
    open: list[str] = []
    taps: list[Tap] = []
    curves: list[Curve] = []
    mip_gap: float | None = None
    timed_out: bool = False
    estimated_loss_kw: float | None = None
    """This is the linear model's mean loss for this plan, over the samples."""
    linear_best_kw: float | None = None
    bound_kw: float | None = None
    """These are the linear model's least loss found, and its lower bound. `mip_gap` lies between them."""
    proven_bound_kw: float | None = None
    proof: Proof = Proof()
    """These are what `solve` proves of the AC loss with the same switches, and the plan's gap from that bound."""
    chosen_by: Literal["linear model", "ranking", "repair"] | None = None
    """This says whether the linear model's best plan was the best in the AC power flow, lost more, or broke a limit."""
    plans_replayed: int = 0
    loss_kw: float | None = None
    energy_loss_kwh: float | None = None
    loss_before_kw: float | None = None
    violated_steps_before: int | None = None
    """These hold with the study's own switches and taps, local controls acting, and no designed curve. Both are None if
    that leaves some load or device without supply."""
    feasible: bool = False
    violations: list[Violation] = []
    """Each limit is listed at its worst step for each element. The worst come first, and there are at most 50."""
    violation_count: int | None = None
    """This counts them all, listed or not."""
    violated_steps: int = 0
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    step_loss_kw: list[float | None] = []
    step_v_min_pu: list[float | None] = []
    step_v_max_pu: list[float | None] = []
    """These have an entry for each step, which is None where the power flow did not converge."""
    profile_step: int | None = None
    voltages_pu: dict[str, dict[str, float]] = {}
    voltages_before_pu: dict[str, dict[str, float]] = {}
    """These are {bus: {phase: magnitude}} in `profile_step`, the step in which the plan's voltage is lowest."""
    time_s: float = 0.0
    cpu_s: float = 0.0


class ReconfigureResult(Result):
    """The record of `reconfigure`. `sdpflow.ReconfigureResult` says how its figures sum the periods up."""

    kind: Literal["reconfigure"] = "reconfigure"
    open: list[str] = []
    mip_gap: float | None = None
    loss_kw: float | None = None
    energy_loss_kwh: float | None = None
    loss_before_kw: float | None = None
    proven_bound_kw: float | None = None
    proof: Proof = Proof()
    feasible: bool = False
    """This is true if every period has a plan whose replay meets every limit."""
    switches: list[str] = []
    """The plan could open or close these lines."""
    open_before: list[str] = []
    peak_period: int | None = None
    solver: SolverReport | None = None
    periods: list[Period] = []

    @checked
    def study_for(self, period: int = 1) -> Study:
        """Return the study with one period's switches, taps and curves set, for `solve` and `power_flow`.

        Those hold every tap, so a local regulator stands at its commonest. The horizon is cut to the period.

        Parameters
        ----------
        period : int
            Counted from 1.

        Returns
        -------
        Study

        Raises
        ------
        InputError
            If there is no such period, it has no plan, or the result was loaded from a file.
        """
        if period not in range(1, len(self.periods) + 1):
            raise InputError(f"{self.case}: there is no period {period!r}; they run from 1 to {len(self.periods)}")
        plan = self.periods[period - 1]
        study = self._source
        if plan.estimated_loss_kw is None:
            raise InputError(f"{self.case}: period {period} has no plan: it is {plan.status}")
        if study is None:
            raise InputError(f"{self.case}: a loaded result has no feeder; load its period-{period}.toml instead")
        curves = {curve.device: curve.watt_var for curve in plan.curves}
        planned = with_curves(_with_switches_and_taps(study, plan), curves)
        if study.settings.horizon is None or len(self.periods) == 1:
            return planned
        one_period = revise(planned, {"reconfiguration.period_starts_h": [0.0]})
        return window(one_period, slice(plan.first_step - 1, plan.last_step))


def _with_switches_and_taps(study: Study, plan: Period) -> Study:
    """Return the study with a period's open lines and taps stated. A line that is open at one end stays so."""
    closed_before = {name.removeprefix("line.") for name in study.settings.switches.close}
    closed = [line.name for line in study.feeder.lines if line.is_open or line.name in closed_before]
    charged = {line.name for line in operated(study).lines if line.is_open and line.enabled}
    switches = {
        "open": [name for name in plan.open if name not in charged],
        "close": [name for name in closed if name not in plan.open],
    }
    tables = {
        found.name: setting.model_dump(exclude_none=True) | {"name": found.name}
        for setting in study.settings.regulator
        for found in find_regulators(study, setting.name)
    }
    for tap in plan.taps:
        tables.setdefault(tap.regulator, {"name": tap.regulator})["tap"] = tap.tap
    return revise(study, {"switches": switches, "regulator": list(tables.values())})


def with_curves(study: Study, curves: dict[str, tuple[float, float]]) -> Study:
    """Return the study with these watt-var curves, which are keyed by the generators' names in results."""
    units: list[dict[str, Any]] = []
    for dg in study.settings.dg:
        table = dg.model_dump(exclude_none=True)
        prefix = f"{dg.name}:"  # one table can take over many elements, each with its own curve
        matched = [name for name in curves if dg.element is not None and name.startswith(prefix)]
        units += [
            table | {"name": name, "element": name.removeprefix(prefix), "watt_var": curves[name]} for name in matched
        ] or [table | ({"watt_var": curves[dg.name]} if dg.name in curves else {})]
    return revise(study, {"dg": units}) if curves else study
