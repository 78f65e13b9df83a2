"""What a result records about where it came from."""

import hashlib
import platform
from collections import Counter
from functools import cache
from importlib import metadata
from typing import Any

from sdpflow._version import __version__
from sdpflow.network.feeder import Feeder
from sdpflow.results.records import VoltageBase
from sdpflow.results.topology import topology as topology
from sdpflow.study.study import Study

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


def header(study: Study) -> dict[str, Any]:
    """The fields of `Result` that describe its input."""
    return {
        "case": study.name,
        "study": study.settings.to_dict(),
        "feeder_sha256": hashlib.sha256(study.feeder.model_dump_json(exclude=_LABELS).encode()).hexdigest(),
        "versions": versions(),
        "voltage_bases": voltage_bases(study.feeder),
    }
