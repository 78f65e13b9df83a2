"""What reports need from the study that a result records."""

from sdpflow.io.results import Result
from sdpflow.network.study import Options


def ratio_tolerance(result: Result) -> float:
    return float(result.study.get("options", {}).get("ratio_tolerance", Options().ratio_tolerance))


def step_hours(result: Result) -> float:
    return float(result.study.get("horizon", {}).get("step_minutes", 60.0)) / 60


def voltage_limits(result: Result) -> list[float]:
    limits = result.study.get("limits", {})
    return [limits[key] for key in ("v_min", "v_max") if limits.get(key)]


def device_kinds(result: Result) -> dict[str, str]:
    """The table of the study file in which each device stands."""
    kinds = ("sop", "dg", "der", "ess", "volt_var")
    return {device["name"]: kind for kind in kinds for device in result.study.get(kind, ())}
