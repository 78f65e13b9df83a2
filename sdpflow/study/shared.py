"""What a horizon says of all its steps: their weights, the settings that they share, and the cycles of storage."""

import math

import numpy as np

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.study.controls import discrete_elements
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.scenario import step_weights
from sdpflow.study.study import Study

_HOURS_IN_A_DAY = 24


def shared_names(study: Study) -> set[str]:
    """The names in `horizon.shared`, in lower case: a device's, or the `name` of a regulator or a capacitor."""
    horizon = study.settings.horizon
    return {name.lower() for name in (horizon and horizon.shared) or ()}


def cycle_steps(study: Study) -> int:
    """The number of steps after which storage starts afresh.

    Unless the study states it, that is a day if the steps are weighted and make whole days, and else the horizon.
    """
    horizon = study.settings.horizon
    if horizon is None:
        return 1
    if horizon.cycle_steps is not None:
        if study.steps % horizon.cycle_steps:
            cause = f"the horizon's {study.steps:,} steps are not a whole number of cycles of {horizon.cycle_steps:,}"
            raise InputError(f"{study.name}: horizon.cycle_steps: {cause}")
        return horizon.cycle_steps
    day = round(_HOURS_IN_A_DAY / study.step_hours)
    whole_days = day > 1 and math.isclose(day * study.step_hours, _HOURS_IN_A_DAY) and not study.steps % day
    return day if horizon.weight is not None and whole_days else study.steps


def check_shared_names(study: Study) -> None:
    """Refuse a name in `horizon.shared` that the study does not know."""
    if not (names := shared_names(study)):
        return
    known = [each.name.lower() for each in (*study.settings.devices, *discrete_elements(study))]
    for name in sorted(names - set(known)):
        cause = f'no device, regulator or capacitor is named "{name}"{suggestion(name, known)}'
        raise InputError(f"{study.name}: horizon.shared: {cause}")


def check_shared(study: Study, device_phases: DevicePhases) -> None:
    """Refuse a name in `horizon.shared` that has no setting to hold."""
    if not (names := shared_names(study)):
        return
    where = f"{study.name}: horizon.shared"
    elements = [element for element in discrete_elements(study) if element.name in names]
    for row in device_phases.rows:
        if row.shared and not row.is_controllable:
            raise InputError(f'{where}: "{row.device}" is not dispatched, so it has no setting to share')
    for element in elements:
        if element.mode == "local":
            raise InputError(f'{where}: {element.kind} "{element.name}" is moved by its own control; make it "remote"')


def storage_notes(study: Study, device_phases: DevicePhases) -> list[str]:
    """Say when storage cycles daily unasked, moves energy between unlike weights, or loses it at no cost."""
    horizon = study.settings.horizon
    stores = list(dict.fromkeys(device_phases.device[device_phases.of("ess")].tolist()))
    if horizon is None or not stores:
        return []
    cycle = cycle_steps(study)
    notes = []
    if horizon.cycle_steps is None and cycle < study.steps:
        notes.append("The steps are weighted, so storage starts each day afresh; horizon.cycle_steps changes that.")
    if np.ptp(step_weights(study).reshape(-1, cycle), axis=1).any():
        notes.append(
            f"Storage {listing(stores)} moves energy between steps of different weights, though a weight does not "
            "lengthen a step. If they stand for different days, set horizon.cycle_steps."
        )
    if len(device_phases.lossy_stores) and "energy_cost" not in study.settings.objective.weights:
        notes.append(
            "What storage loses in charging and discharging is no part of loss; objective.energy_cost prices it."
        )
    return notes
