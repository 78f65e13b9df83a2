"""The checksum of a study's feeder, by which saved work is matched to it.

It leaves out the data that the study's answer cannot depend on. So work that was saved before feeders held those
data still resumes.
"""

import hashlib
from typing import Any, TypeVar

from sdpflow.network.feeder import Feeder, Generator, Regulator, Transformer
from sdpflow.network.record import Extended
from sdpflow.study.study import Settings, Study

_Extended = TypeVar("_Extended", bound=Extended)

_LABELS: dict[str, Any] = {"notes": True, "lines": {"__all__": {"length_km"}}}
"""No result depends on these parts of a feeder."""


def _plain(record: _Extended) -> _Extended:
    """Return a record with every key that it has gained since format 1 at its default."""
    declared = type(record).model_fields
    return record.model_copy(update={key: declared[key].default for key in record._LATER_KEYS})


def _frozen_transformer(transformer: Transformer, settings: Settings) -> Transformer:
    """Drop the tap ranges, and the windings' own ratings if they repeat the transformer's and are no limits."""
    derated = any(winding.rated_kva not in (None, transformer.kva) for winding in transformer.windings)
    keeps_ratings = derated or settings.limits.transformer_ratings
    windings = [
        _plain(winding).model_copy(update={"rated_kva": winding.rated_kva if keeps_ratings else None})
        for winding in transformer.windings
    ]
    return transformer.model_copy(update={"windings": tuple(windings)})


def _frozen_generator(unit: Generator, settings: Settings) -> Generator:
    """Drop the control, and the dispatch limits of a pandapower `sgen` if no device can have taken it over."""
    takes_over = any(table.element for table in (*settings.dg, *settings.der, *settings.ess))
    if unit.name.startswith("sgen.") and not takes_over:
        return _plain(unit)
    return unit.model_copy(update={"control": None, "holds_pu": None})


def _has_no_relay(regulator: Regulator) -> bool:
    """Whether a regulator only marks a winding as one whose tap a study may set, as those of pandapower nets do."""
    name = regulator.transformer
    return regulator == Regulator(name=name, transformer=name, winding=regulator.winding, max_tap_change=0)


def _frozen(feeder: Feeder, settings: Settings) -> Feeder:
    """Return the feeder without what only moving controls need: tap ranges, capacitors' steps and their settings."""
    switched_on = [shunt for shunt in feeder.shunts if shunt.position]
    parts = {
        "transformers": tuple(_frozen_transformer(transformer, settings) for transformer in feeder.transformers),
        "regulators": tuple(_plain(regulator) for regulator in feeder.regulators if not _has_no_relay(regulator)),
        "generators": tuple(_frozen_generator(unit, settings) for unit in feeder.generators),
        "shunts": tuple(_plain(shunt) if shunt.share_at(shunt.position) == 1 else shunt for shunt in switched_on),
    }
    return feeder.model_copy(update=parts)


def _without_efficiencies(feeder: Feeder) -> Feeder:
    """Drop the efficiencies of storage, which count only for an `ess` that takes it over."""
    lossless = {"charge_efficiency": None, "discharge_efficiency": None}
    return feeder.model_copy(update={"generators": tuple(g.model_copy(update=lossless) for g in feeder.generators)})


def feeder_checksum(study: Study) -> str:
    """Hash the feeder. The data of its controls count only if the study moves a control or lets one act."""
    settings = study.settings
    feeder = _frozen(study.feeder, settings)
    acting = any(setting.control not in (None, "fixed") for setting in settings.regulator)
    has_own_taps = feeder.transformers != study.feeder.transformers or any(map(_has_no_relay, study.feeder.regulators))
    on_curves = any(table.element for table in settings.volt_var)
    if settings.controls or on_curves or settings.capacitor or acting or (settings.regulator and has_own_taps):
        feeder = study.feeder
    if not any(ess.element for ess in settings.ess):
        feeder = _without_efficiencies(feeder)
    return hashlib.sha256(feeder.model_dump_json(exclude=_LABELS).encode()).hexdigest()
