"""What a result records about where it came from."""

import hashlib
import platform
from collections import Counter
from functools import cache
from importlib import metadata
from typing import Any, TypeVar

from sdpflow._version import __version__
from sdpflow.network.feeder import Feeder, Transformer
from sdpflow.network.record import Extended
from sdpflow.results.records import VoltageBase
from sdpflow.results.topology import topology as topology
from sdpflow.study.study import Controls, Settings, Study

_Extended = TypeVar("_Extended", bound=Extended)

_PACKAGES = ("numpy", "scipy", "qdldl", "clarabel", "scs", "cvxpy", "picos", "pyscipopt", "highspy", "opendssdirect.py")
_LABELS: dict[str, Any] = {"notes": True, "lines": {"__all__": {"length_km"}}}
"""The parts of a feeder that no result depends on, which its checksum leaves out."""


@cache
def versions() -> dict[str, str]:
    found = {"sdpflow": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def voltage_bases(feeder: Feeder) -> list[VoltageBase]:
    """The highest first. Bases that differ only by round-off count as one."""
    counts = Counter(float(f"{bus.kv_ln:.7g}") for bus in feeder.buses)
    return [VoltageBase(kv_ln=kv, buses=count) for kv, count in sorted(counts.items(), reverse=True)]


def _only_what_is_frozen(feeder: Feeder) -> Feeder:
    """The feeder without what only moving controls need: tap ranges, capacitors' steps and every control's settings."""

    def plain(record: _Extended) -> _Extended:
        declared = type(record).model_fields
        return record.model_copy(update={key: declared[key].default for key in record._LATER_KEYS})

    def without_range(transformer: Transformer) -> Transformer:
        return transformer.model_copy(update={"windings": tuple(map(plain, transformer.windings))})

    switched_on = [shunt for shunt in feeder.shunts if shunt.position]
    parts = {
        "transformers": tuple(map(without_range, feeder.transformers)),
        "regulators": tuple(map(plain, feeder.regulators)),
        "generators": tuple(unit.model_copy(update={"control": None, "holds_pu": None}) for unit in feeder.generators),
        "shunts": tuple(plain(shunt) if shunt.share_at(shunt.position) == 1 else shunt for shunt in switched_on),
    }
    return feeder.model_copy(update=parts)


def _checksum(study: Study) -> str:
    """The checksum covers the controls' data only if the study's answer can depend on them.

    So work that was saved before feeders held those data still resumes.
    """
    feeder = _only_what_is_frozen(study.feeder)
    settings = study.settings
    acting = any(setting.control not in (None, "fixed") for setting in settings.regulator)
    other_ranges = bool(settings.regulator) and feeder.transformers != study.feeder.transformers
    on_curves = any(table.element for table in settings.volt_var)
    if settings.controls or on_curves or settings.capacitor or acting or other_ranges:
        feeder = study.feeder
    return hashlib.sha256(feeder.model_dump_json(exclude=_LABELS).encode()).hexdigest()


def _recorded(settings: Settings) -> dict[str, Any]:
    """The study's settings, with each regulator's control spelt out."""
    default = (settings.controls or Controls()).regulators
    tables = tuple(table.model_copy(update={"control": table.control or default}) for table in settings.regulator)
    return settings.model_copy(update={"regulator": tables}).to_dict()


def header(study: Study) -> dict[str, Any]:
    """The fields of `Result` that describe its input."""
    return {
        "case": study.name,
        "study": _recorded(study.settings),
        "feeder_sha256": _checksum(study),
        "versions": versions(),
        "voltage_bases": voltage_bases(study.feeder),
    }
