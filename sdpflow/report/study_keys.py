"""What reports need from the study that a result records."""

from sdpflow.models.objective import ANGLE_TERMS
from sdpflow.network.study import Options
from sdpflow.network.weights import Objective
from sdpflow.results.results import Result


def ratio_tolerance(result: Result) -> float:
    return float(result.study.get("options", {}).get("ratio_tolerance", Options().ratio_tolerance))


def gap_tolerance(result: Result) -> float:
    return float(result.study.get("options", {}).get("gap_tolerance", Options().gap_tolerance))


def step_hours(result: Result) -> float:
    return float(result.study.get("horizon", {}).get("step_minutes", 60.0)) / 60


def has_stand_in(result: Result) -> bool:
    """Whether a relaxation's objective and bound are in its stand-in for the angles, and so are no AC figures."""
    weights = Objective.model_validate(result.study.get("objective", {"loss": 1.0})).weights
    swept = [key.removeprefix("objective.") for key in getattr(result, "keys", ())]
    return bool(set(ANGLE_TERMS) & {*weights, *swept})


def voltage_limits(result: Result) -> list[float]:
    limits = result.study.get("limits", {})
    return [limits[key] for key in ("v_min", "v_max") if limits.get(key)]


def device_kind(result: Result, name: str) -> str:
    """The table of the study file that a device stands in. One that stands for many elements is `name:element`."""
    for wanted in (name, name.rpartition(":")[0]):
        for kind in ("sop", "ess", "der", "volt_var", "dg"):
            if any(device["name"] == wanted for device in result.study.get(kind, ())):
                return kind
    return "dg"


def fixed_devices(result: Result) -> set[str]:
    return {device["name"] for device in result.study.get("dg", ()) if device.get("control", "fixed") == "fixed"}
