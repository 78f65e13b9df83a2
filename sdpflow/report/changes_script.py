"""One operating point as a short OpenDSS script, to be run after the user's own master file.

The master file may have been solved or not, so its controls may have moved. Every tap and capacitor is therefore set,
and every unit whose power a frozen control had settled is replaced by a generator of that power.
"""

import math
from collections import Counter

from sdpflow.errors import InputError
from sdpflow.io.opendss.draft import Draft
from sdpflow.io.opendss.injection_writer import write_injections
from sdpflow.io.opendss.inventory import DISPATCHERS, Inventory
from sdpflow.network.feeder import Feeder, Generator
from sdpflow.powerflow.controls import hour_of
from sdpflow.study.controls import Bank, TapChanger, discrete_elements
from sdpflow.study.problem import Problem

_PREFIX = "sdpflow_"
_DIGITS = 12
"""Two powers or multipliers that agree to so many digits are the same."""


def _same(one: complex, other: complex) -> bool:
    return abs(one - other) <= 10.0**-_DIGITS * max(abs(one), abs(other))


def on_own_curves(problem: Problem, step: int) -> dict[str, float]:
    """The PV systems that follow the feeder's own curves, each with the kW that is available to it in a step."""
    demand = problem.demand
    available: dict[str, float] = {}
    for phase, own in zip(demand.volt_var, demand.own_powers(step).real, strict=True):
        row = demand.device_phases.rows[phase]
        if row.device == row.element and row.element.startswith("pvsystem."):
            available[row.element] = available.get(row.element, 0.0) + own * problem.grid.base_kva
    return available


class Changes:
    """The commands that take a master file to `feeder`, which is `problem`'s own in one step with its dispatch."""

    def __init__(self, inventory: Inventory, problem: Problem, step: int, feeder: Feeder) -> None:
        self._inventory = inventory
        self._study = problem.study
        self._master = problem.study.feeder
        self._step = step
        self._feeder = feeder
        self._draft = Draft.after((bus.name for bus in feeder.buses), inventory.taken)
        self._acting: list[str] = []
        """The controls of taps and capacitors that stay in service."""

    def _own(self, kind: str, name: str) -> dict:
        """An element's properties in the master file."""
        if name not in self._inventory.properties[kind]:
            raise InputError(
                f'{self._study.settings.feeder}: has changed since it was read, and has no {kind} "{name}"'
            )
        return self._inventory.properties[kind][name]

    def _set_tap(self, changer: TapChanger) -> None:
        name, number = changer.key
        transformer = next(each for each in self._feeder.transformers if each.name == name)
        winding = transformer.windings[number - 1]
        self._draft.edit(f"Transformer.{name}", wdg=number, tap=winding.tap)
        self._draft.lines[-1] += f"  ! tap {winding.tap_number}"
        as_read = {control.name: control for control in self._master.regulators}
        for control in changer.controls:
            if changer.mode != "local" or control.name not in as_read:
                continue
            self._acting.append(f"regcontrol.{control.name}")
            if control != as_read[control.name]:  # the study has given it another set point or band
                watched = transformer.windings[(control.watched_winding or number) - 1]
                volts = 1e3 * watched.kv / control.pt_ratio if control.pt_ratio else 120.0
                band = {"vreg": control.v_ref * volts, "band": control.bandwidth * volts}
                self._draft.edit(f"RegControl.{control.name}", **band)

    def _set_bank(self, bank: Bank) -> None:
        steps_on = next((each.position for each in self._feeder.shunts if each.name == bank.shunt.name), 0)
        count = len(self._own("capacitor", bank.name)["states"])
        if count == len(bank.shunt.steps):
            order = bank.shunt.step_numbers or range(1, count + 1)
            states = [int(number in order[:steps_on]) for number in range(1, count + 1)]
            self._draft.edit(f"Capacitor.{bank.name}", states=states)
        self._draft.on("Close" if steps_on else "Open", f"Capacitor.{bank.name}", term=1)
        has_clock = self._study.settings.horizon is not None
        if bank.mode == "local":
            self._acting += [f"capcontrol.{each.name}" for each in bank.controls if has_clock or each.kind != "time"]

    def _set_positions(self) -> None:
        for element in discrete_elements(self._study):
            if isinstance(element, TapChanger):
                self._set_tap(element)
            elif element.shunt.name.startswith("capacitor."):
                self._set_bank(element)
            else:  # a reactor of negative reactance, which has one step
                is_on = any(each.position for each in self._feeder.shunts if each.name == element.shunt.name)
                self._draft.edit(element.shunt.name, enabled="yes" if is_on else "no")

    def _set_lines(self) -> None:
        for before, line in zip(self._master.lines, self._feeder.lines, strict=True):
            is_series_element = line.name.startswith(("reactor.", "capacitor.", "fault."))
            name = line.name if is_series_element else f"Line.{line.name}"
            if line.enabled != before.enabled:
                self._draft.edit(name, enabled="yes" if line.enabled else "no")
            for end in sorted({end for end, _ in set(before.open_at) - set(line.open_at)}):
                self._draft.on("Close", name, term=end)

    def _set_sources(self) -> None:
        for before, source in zip(self._master.sources, self._feeder.sources, strict=True):
            if not _same(before.kv_ln, source.kv_ln):
                pu = self._own("vsource", source.name)["pu"] * source.kv_ln / before.kv_ln
                self._draft.edit(f"Vsource.{source.name}", pu=pu)

    def _load_multiplier(self) -> float:
        """The multiplier that gives the most loads their active power."""
        wanted: Counter[float] = Counter()
        for load in self._feeder.loads:
            own = self._own("load", load.name)["kw"]
            at_zero, at_one = self._inventory.gains[load.name]
            if not at_zero.real and load.kw * own * at_one.real > 0:
                wanted[float(f"{load.kw / own / at_one.real:.{_DIGITS + 1}g}")] += 1
        return wanted.most_common(1)[0][0] if wanted else self._inventory.load_multiplier or 1.0

    def _set_loads(self) -> None:
        multiplier = self._load_multiplier()
        if not _same(multiplier, self._inventory.load_multiplier):
            self._draft.command("Set", loadmult=multiplier)
        for load in self._feeder.loads:
            own = self._own("load", load.name)
            at_zero, at_one = self._inventory.gains[load.name]
            gain = at_zero + multiplier * (at_one - at_zero)
            power = complex(load.kw / (gain.real or 1.0), load.kvar / (gain.imag or 1.0))
            if abs(power - complex(own["kw"], own["kvar"])) > 1e-9 * abs(power):  # the feeder keeps ten digits
                self._draft.edit(f"Load.{load.name}", kw=power.real, kvar=power.imag)

    def _set_sunshine(self, unit: Generator, available_kw: float) -> None:
        """Give a PV system on its own curves the study's scale, and the power that is available in this step."""
        assert unit.control is not None
        own = self._own("pvsystem", unit.name.partition(".")[2])
        scale = self._study.settings.scale.pv
        if scale != 1:
            self._draft.edit(unit.name, **{key: scale * own[key] for key in ("pmpp", "kva", "kvarmax", "kvarmaxabs")})
            if unit.control.volt_var is None and unit.control.kvar_per_kw is None:
                self._draft.edit(unit.name, kvar=scale * unit.kvar)
        if math.isclose(available_kw, scale * (unit.control.available_kw or unit.kw), rel_tol=1e-8):
            return
        level = self._draft.new("XYCurve", f"{_PREFIX}level", npts=2, xarray=[0, 1000], yarray=[1, 1])
        stays_on = {"pct_cutin": 0, "pct_cutout": 0} if available_kw else {}
        curves = {"effcurve": level, "p-tcurve": level}
        self._draft.edit(unit.name, irradiance=available_kw / (scale * own["pmpp"]), **curves, **stays_on)

    def _set_generators(self, on_curves: dict[str, float]) -> None:
        """A unit that runs as the master file has it stays. Any other gives way to generators of constant power."""
        properties = self._inventory.properties
        is_dispatched = any(properties[kind] for kind in DISPATCHERS)
        written = {unit.name: unit for unit in self._feeder.generators}
        for unit in self._master.generators:
            now = written.get(unit.name)
            is_settled = is_dispatched or unit.control or unit.holds_pu
            if unit.name in on_curves:
                self._set_sunshine(unit, on_curves[unit.name])
            elif now and not is_settled and _same(complex(now.kw, now.kvar), complex(unit.kw, unit.kvar)):
                del written[unit.name]
            else:
                self._draft.edit(unit.name, enabled="no")
        new = [unit.model_copy(update={"name": _PREFIX + name}) for name, unit in written.items()]
        write_injections(self._draft, self._feeder.model_copy(update={"loads": (), "generators": new}), status="fixed")

    def _set_controls(self, on_curves: dict[str, float]) -> None:
        properties = self._inventory.properties
        for kind in ("regcontrol", "capcontrol", *DISPATCHERS):
            for name in properties[kind]:
                if on_curves or f"{kind}.{name}" not in self._acting:
                    self._draft.edit(f"{kind}.{name}", enabled="no")
        for name, own in properties["invcontrol"].items():
            listed = [unit.lower() for unit in own["derlist"] or ()] or [each.name for each in self._master.generators]
            kept = [unit for unit in listed if unit in on_curves]
            if not kept:
                self._draft.edit(f"invcontrol.{name}", enabled="no")
            elif kept != [unit for unit in listed if not unit.startswith("generator.")]:
                self._draft.edit(f"invcontrol.{name}", derlist=f"[{' '.join(map(self._draft.word, kept))}]")

    def script(self, on_curves: dict[str, float]) -> str:
        """The whole script, which ends in a solved snapshot. The PV systems `on_curves` stay under their controls."""
        draft = self._draft
        step = f", step {self._step + 1}" if self._study.settings.horizon else ""
        draft.comment(f"{self._study.name}{step}, written by sdpflow. Run it after {self._study.settings.feeder}.")
        draft.command("Set", mode="snapshot")
        if (hour := hour_of(self._study, self._step)) is not None:
            draft.command("Set", hour=math.floor(hour), sec=round(3600 * (hour % 1), 6))
        self._set_positions()
        self._set_lines()
        self._set_sources()
        self._set_loads()
        self._set_generators(on_curves)
        self._set_controls(on_curves)
        draft.comment("As in sdpflow, loads and generators keep their law at any voltage.")
        draft.command("BatchEdit load..*", vlowpu=0.0001, vminpu=0.001, vmaxpu=1000)
        for kind in dict.fromkeys(unit.name.partition(".")[0] for unit in self._master.generators):
            draft.command(f"BatchEdit {kind}..*", vminpu=0.001, vmaxpu=1000)
        draft.command("Set", controlmode="static", maxcontroliter=1000, tolerance=1e-8, maxiterations=500)
        if on_curves and self._acting:
            draft.comment("The inverters settle before the other controls look.")
            draft.command("Solve")
            for name in self._acting:
                draft.edit(name, enabled="yes")
        draft.command("Solve")
        return "\n".join(draft.lines) + "\n"
