"""What a result records about where it came from."""

import platform
from collections import Counter
from functools import cache
from importlib import metadata
from typing import Any

from sdpflow._version import __version__
from sdpflow.network.feeder import Feeder
from sdpflow.results.checksum import feeder_checksum
from sdpflow.results.records import VoltageBase
from sdpflow.results.topology import topology as topology
from sdpflow.study.study import Controls, Settings, Study

_PACKAGES = ("numpy", "scipy", "qdldl", "clarabel", "scs", "cvxpy", "picos", "pyscipopt", "highspy", "opendssdirect.py")


@cache
def versions() -> dict[str, str]:
    """Return the versions of sdpflow, Python and the numerical libraries that are installed."""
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
        "feeder_sha256": feeder_checksum(study),
        "versions": versions(),
        "voltage_bases": voltage_bases(study.feeder),
    }
