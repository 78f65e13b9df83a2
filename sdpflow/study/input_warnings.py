"""Notes on input that is valid but probably not what was meant: a wrong unit, or a key that has no effect."""

from collections.abc import Iterator

from sdpflow.errors import listing
from sdpflow.network.feeder import PHASE_NAMES, Generator, Load
from sdpflow.network.grid import Grid
from sdpflow.network.open_ties import dummy_ties, unreached_note
from sdpflow.study.controls import discrete_elements
from sdpflow.study.days import OWN_UNITS
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.study import Study
from sdpflow.study.switching import find_line

_VOLTAGES = (0.5, 1.6)
"""A plausible voltage lies in this range, in per unit. No feeder is run outside this, and a value in volts, kV or per
cent nearly always lies there."""
_WIDEST_BAND = 0.2
"""No bandwidth is wider than a regulator's whole range, in per unit. One in volts on the 120 V scale is far more."""
_LARGEST_MULTIPLIER = 20.0
"""Studies of hosting capacity multiply by up to ten or so; a percentage or a power in kW is usually more."""
_LOOSEST_TOLERANCE = 0.1
_LARGEST_UNBALANCE = 0.1
"""Standards allow 1 to 3 %, so a limit this high was probably typed in per cent."""
_LEAST_AMPS = 2.0
"""Below any conductor's rating, and above most ratings typed in kA or per unit."""
FREE_RATINGS = "kva_cost and kwh_cost count for nothing without a weight for objective.capital, so ratings are free."
IDLE_CAPITAL = "objective.capital has no effect: no device has a kva_cost or a kwh_cost."
_SOP_SHARES = (1e-3, 100.0)
"""A converter's rating over the feeder's load. MVA and VA both fall outside."""
_KV_RATIOS = (0.75, 1.3)
"""Rated over nominal voltage. Wider than any real mismatch (230 V on 208 V), and narrower than a factor of √3."""


def _per_unit_voltages(study: Study) -> Iterator[tuple[str, float | None]]:
    settings = study.settings
    yield "limits.v_min", settings.limits.v_min
    yield "limits.v_max", settings.limits.v_max
    for number, table in enumerate(settings.limits.voltage or ()):
        yield f"limits.voltage.{number}.v_min", table.v_min
        yield f"limits.voltage.{number}.v_max", table.v_max
    if settings.match is not None:
        yield "match.v_pu", settings.match.v_pu
    for curve in settings.volt_var:
        yield f"volt_var.{curve.name}.v_low", curve.v_low
        yield f"volt_var.{curve.name}.v_high", curve.v_high
    for regulator in settings.regulator:
        yield f"regulator.{regulator.name}.v_ref", regulator.v_ref


def _wrong_units(study: Study) -> Iterator[str]:
    settings = study.settings
    for key, value in _per_unit_voltages(study):
        if value and not _VOLTAGES[0] <= value <= _VOLTAGES[1]:
            yield f"{key} = {value:g} is taken as per unit, where nominal is 1; it is not in volts or per cent."
    for regulator in settings.regulator:
        if regulator.bandwidth is not None and regulator.bandwidth > _WIDEST_BAND:
            yield f"regulator.{regulator.name}.bandwidth = {regulator.bandwidth:g} is taken as per unit, not volts."
    amps = {f"line_amps.{line}": value for line, value in settings.limits.line_amps.items()}
    for key, value in ({"i_max_a": settings.limits.i_max_a} | amps).items():
        if value is not None and value < _LEAST_AMPS:
            yield f"limits.{key} = {value:g} is taken as amperes, not kA or per unit."
    if (vuf := settings.limits.vuf_max or 0.0) > _LARGEST_UNBALANCE:
        yield f"limits.vuf_max = {vuf:g} is a fraction: it allows an unbalance factor of {100 * vuf:g} %."
    for key in ("load", "pv"):
        if (factor := getattr(settings.scale, key)) >= _LARGEST_MULTIPLIER:
            yield f"scale.{key} = {factor:g} multiplies by {factor:g}; it is not in per cent."
    for key in ("ratio_tolerance", "gap_tolerance", "limit_tolerance", "replay_tolerance"):
        if (tolerance := getattr(settings.options, key)) >= _LOOSEST_TOLERANCE:
            yield f"options.{key} = {tolerance:g} is a fraction, not per cent: it lets almost any answer pass."


def _odd_ratings(study: Study) -> Iterator[str]:
    load_kw = sum(abs(load.kw) for load in study.feeder.loads)
    for sop in study.settings.sop:
        if sop.kva and load_kw and not _SOP_SHARES[0] <= 3 * sop.kva / load_kw <= _SOP_SHARES[1]:
            yield f"sop.{sop.name}.kva = {sop.kva:g} is taken as kVA per phase, on a feeder of {load_kw:,.0f} kW."


def _idle_keys(study: Study) -> Iterator[str]:
    settings = study.settings
    if not settings.dg and not study.feeder.generators and (settings.scale.pv != 1 or settings.scale.pv_spread):
        key = "pv" if settings.scale.pv != 1 else "pv_spread"
        yield f"scale.{key} has no effect: the study has no [[dg]] and the feeder no generator."
    if settings.limits.line_ratings and not any(line.amps for line in study.feeder.lines):
        yield "limits.line_ratings has no effect: no line of the feeder has a rating."
    if settings.limits.transformer_ratings and not study.feeder.transformers:
        yield "limits.transformer_ratings has no effect: the feeder has no transformer."
    weights = settings.objective.weights
    if "curtailment" in weights and not any(dg.control == "curtail" for dg in settings.dg):
        yield 'objective.curtailment has no effect: no [[dg]] has control = "curtail".'
    if "operations" in weights and (study.steps == 1 or all(each.mode == "fixed" for each in discrete_elements(study))):
        yield 'objective.operations has no effect without several steps, and a "local" or "remote" tap or capacitor.'
    if settings.horizon and settings.horizon.price and "energy_cost" not in weights:
        yield "horizon.price has no effect without a weight for objective.energy_cost."
    costs = [getattr(device, key, None) for device in settings.devices for key in ("kva_cost", "kwh_cost")]
    if "capital" in weights and all(cost is None for cost in costs):
        yield IDLE_CAPITAL
    if "capital" not in weights and any(costs):
        yield FREE_RATINGS
    for dg in settings.dg:
        if dg.kvar is not None and dg.control != "watt-var":
            yield f'dg.{dg.name}.kvar has no effect without control = "watt-var"; power_factor sets a fixed kvar.'


def _lines_taken_for_ties(study: Study) -> Iterator[tuple[str, str]]:
    """Yield each key that names a tie, with that line."""
    settings = study.settings
    for name in settings.switches.close:
        yield "switches.close", find_line(study, name, "switches.close").name
    if settings.match is not None and settings.match.tie:
        yield "match.tie", find_line(study, settings.match.tie, "match.tie").name


def _buses_taken_for_tie_ends(study: Study) -> Iterator[tuple[str, str]]:
    settings = study.settings
    if settings.match is not None:
        yield from (("match.buses", bus) for bus in settings.match.buses or ())
    for sop in settings.sop:
        yield from ((f"sop.{sop.name}.buses", bus) for bus in sop.buses)


def _dummy_ties(study: Study) -> Iterator[str]:
    """Warn of a tie whose far end is a dummy bus. `inspect` and `site` call a line to a dummy bus a tie, but closing or
    matching it reaches no other bus."""
    for tie in dummy_ties(study.feeder):
        yield from (unreached_note(tie, key) for key, line in _lines_taken_for_ties(study) if line == tie.name)
        for key, bus in _buses_taken_for_tie_ends(study):
            if bus == tie.dummy:
                yield f'{key}: "{bus}" is the empty end of line "{tie.name}", and is not bus "{tie.buses[1]}".'


def _multiplier_columns(study: Study) -> set[str]:
    """The columns that the study names for its loads and generators, in lower case."""
    horizon = study.settings.horizon
    assert horizon is not None
    names = [horizon.load, *horizon.loads.values(), *(dg.profile for dg in study.settings.dg)]
    return {name.strip().lower() for name in names if name is not None}


def _unused_profiles(study: Study) -> Iterator[str]:
    """The feeder's own shapes need no naming, and the synthetic day offers far more columns than a study uses."""
    horizon = study.settings.horizon
    if horizon is None or horizon.profiles == "feeder":
        return
    multipliers = _multiplier_columns(study)
    named = {value.strip().lower() for key, value in horizon if key != "profiles" and isinstance(value, str)}
    entries = (horizon.profiles,) if isinstance(horizon.profiles, str) else horizon.profiles
    shapes = {shape.name for shape in study.feeder.shapes} if "feeder" in entries else set()
    own = OWN_UNITS if "feeder" in entries else ()
    columns = [name for name in study.profiles if name.removesuffix(":q") not in shapes and not name.endswith(own)]
    unused = [column for column in columns if column.lower() not in multipliers | named]
    remedy = "name a column in horizon.load, in horizon.loads or as a dg's profile"
    if unused and len(unused) == len(study.profiles):
        yield f"Nothing uses the profiles ({listing(unused)}), so every step is the same; {remedy}."
    elif unused and "synthetic" not in entries:
        yield f"Nothing uses the profile {listing(unused)}; to use one, {remedy}."
    for column in columns:
        peak = abs(study.profiles[column]).max()
        if column.lower() in multipliers and peak >= _LARGEST_MULTIPLIER:
            yield f'The profile "{column}" reaches {peak:g} and is taken as a multiplier, not as kW or per cent.'


def _nominal_kv(element: Load | Generator, kv_ln: float) -> tuple[float, ...]:
    """Return what a bus with this base puts across the element's first port. Two legs of a centre tap give twice the
    base."""
    between_phases = all(node in PHASE_NAMES for node in element.ports[0])
    return (3**0.5 * kv_ln, 2 * kv_ln) if between_phases else (kv_ln,)


def _misfit_voltages(study: Study) -> Iterator[str]:
    bases = {bus.name: bus.kv_ln for bus in study.feeder.buses}
    misfits = []
    elements: list[Load | Generator] = [*study.feeder.loads, *study.feeder.generators]
    for element in elements:
        nominal = _nominal_kv(element, bases[element.bus])
        if not any(_KV_RATIOS[0] <= element.kv / kv <= _KV_RATIOS[1] for kv in nominal):
            misfits.append((element, nominal[0]))
    if misfits:
        first, kv = misfits[0]
        yield (
            f"The rated kV does not fit the bus for {listing([element.name for element, _ in misfits])}: "
            f'"{first.name}" is rated {first.kv:.4g} kV across each phase, where bus "{first.bus}" gives {kv:.4g} kV. '
            "A power that depends on voltage is scaled from the rated kV."
        )


def network_notes(study: Study, grid: Grid, device_phases: DevicePhases) -> Iterator[str]:
    """The same for keys whose effect shows only on the live network."""
    limits = study.settings.limits
    if not grid.is_neutral.any():
        if limits.reference == "neutral":
            yield 'limits.reference = "neutral" has no effect: the feeder has no explicit neutral (node 4).'
        if limits.neutral_v_max:
            yield "limits.neutral_v_max has no effect: the feeder has no explicit neutral (node 4)."
    elif limits.neutral_v_max and (grid.is_neutral & (grid.ungrounded_section >= 0)).any():
        yield "limits.neutral_v_max leaves out the neutrals of ungrounded sections, which have no voltage to ground."
    wanted = {
        "limits.vuf_max": limits.vuf_max,
        "objective.negative_sequence": study.settings.objective.negative_sequence,
    }
    for key, value in wanted.items():
        if value and not len(grid.monitored.three_phase):
            yield f"{key} has no effect: the feeder has no three-phase bus."
    if cramped := device_phases.cramped_curves:
        yield (
            f"At full output the rating of {listing(cramped)} leaves no room for all that its watt-var curve absorbs. "
            "The inverter keeps its active power and absorbs less; a larger kva avoids that."
        )


def input_warnings(study: Study) -> list[str]:
    """Return a warning for each value that is valid but probably a mistake. None is refused, since each could be
    meant."""
    checks = (_wrong_units, _odd_ratings, _idle_keys, _dummy_ties, _unused_profiles, _misfit_voltages)
    return [note for check in checks for note in check(study)]
