"""Where the inverters' laws, or the models' picture of them, differ from what OpenDSS does."""

from collections import Counter

import numpy as np

from sdpflow.errors import listing
from sdpflow.network.sparse import GROUND
from sdpflow.study.demand import Demand
from sdpflow.study.inverter import CHORD_ERROR, broken_line
from sdpflow.study.scenario import follows_feeder
from sdpflow.study.study import Study


def units_on_chords(demand: Demand) -> list[str]:
    """The devices whose law has chords in place of an arc. If any step's has, then that of the greatest output has."""
    own = demand.own_powers(slice(None))
    peaks = own[np.abs(own.real).argmax(axis=0), np.arange(own.shape[1])].tolist()
    rows = [demand.device_phases.rows[k] for k in demand.volt_var]
    inexact = [row for row, peak in zip(rows, peaks, strict=True) if not broken_line(row.inverter, peak).is_exact]
    return list(dict.fromkeys(row.device for row in inexact))


def units_with_one_reading(demand: Demand) -> list[str]:
    """The devices whose phases all follow one reading of their voltages."""
    rows = [demand.device_phases.rows[k] for k in demand.volt_var]
    return [device for device, phases in Counter(row.device for row in rows if row.element).items() if phases > 1]


def curve_notes(study: Study, demand: Demand) -> list[str]:
    """A note for each way in which some inverter's law is not OpenDSS's."""
    if study.settings.inverters_act and not any(unit.control for unit in study.feeder.generators):
        return ['controls.inverters = "local" has no effect, since no inverter of the feeder has a curve.']
    if not len(demand.volt_var):
        return []
    rows = [row for row in demand.device_phases.rows if row.inverter and row.element]
    was_cut = [row.element for row in rows if row.inverter and row.inverter.control.available_kw is not None]
    has_script = study.settings.feeder.lower().endswith(".dss")
    notes = {
        f"At the rating of {{}}, chords stand for the arc of its circle, to {CHORD_ERROR:g} of that rating.": (
            units_on_chords(demand)
        ),
        "The curves of {} read the voltages across its terminals. OpenDSS reads those to ground, which for a unit of "
        "one phase between two lines is far too low.": [row.element for row in rows if GROUND not in row.nodes],
        "The curves of {} start from the active power that OpenDSS gives it, and do not change its stored energy.": [
            row.element for row in rows if row.element.startswith("storage.")
        ],
        "The recorded day of {} keeps the cut that its curves had made in active power; read the OpenDSS script "
        "itself to undo it.": (was_cut if follows_feeder(study) and not has_script else []),
    }
    return [note.format(listing(list(dict.fromkeys(names)))) for note, names in notes.items() if names]
