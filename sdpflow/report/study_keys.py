"""What reports need from the study that a result records."""

from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.results.results import Result
from sdpflow.study.options import Options
from sdpflow.study.study import Limits, VoltageLimit
from sdpflow.study.weights import Objective


def ratio_tolerance(result: Result) -> float:
    return float(result.study.get("options", {}).get("ratio_tolerance", Options().ratio_tolerance))


def gap_tolerance(result: Result) -> float:
    return float(result.study.get("options", {}).get("gap_tolerance", Options().gap_tolerance))


def step_hours(result: Result) -> float:
    return float(result.study.get("horizon", {}).get("step_minutes", 60.0)) / 60


def objective_terms(result: Result) -> list[str]:
    return list(Objective.model_validate(result.study.get("objective", {"loss": 1.0})).weights)


def has_stand_in(result: Result) -> bool:
    """Whether a relaxation's objective and bound are in its stand-in for the angles, and so are no AC figures."""
    swept = [key.removeprefix("objective.") for key in getattr(result, "keys", ())]
    return bool(set(ANGLE_TERMS) & {*objective_terms(result), *swept})


def voltage_limits(result: Result) -> list[tuple[VoltageLimit | None, list[float]]]:
    """The study's own voltage limits, under None, and then those of each of its `[[limits.voltage]]` tables."""
    limits = Limits.model_validate(result.study.get("limits", {}))

    def stated(table: Limits | VoltageLimit) -> list[float]:
        return [value for value in (table.v_min, table.v_max) if value]

    return [(None, stated(limits)), *((table, stated(table)) for table in limits.voltage or ())]


def unbalance_limit(result: Result) -> float | None:
    return result.study.get("limits", {}).get("vuf_max")


def sets_limits(result: Result) -> bool:
    """Whether the study limits anything in the network. Devices always have their ratings."""
    return any(value for key, value in result.study.get("limits", {}).items() if key != "reference")


def limits_currents(result: Result) -> bool:
    limits = result.study.get("limits", {})
    return any(limits.get(key) for key in ("i_max_a", "line_ratings", "line_amps", "transformer_ratings"))


def device_kind(result: Result, name: str) -> str:
    """The table of the study file that a device stands in. One that stands for many elements is `name:element`."""
    tables = {
        key: table
        for key, table in result.study.items()
        if isinstance(table, list | tuple) and key not in ("regulator", "capacitor")
    }
    for wanted in (name, name.rpartition(":")[0]):
        for kind, devices in tables.items():
            if any(device.get("name") == wanted for device in devices):
                return kind
    return "volt_var" if name.startswith(("pvsystem.", "storage.")) else "dg"  # one on the feeder's own curves


def has_control(result: Result, name: str, control: str) -> bool:
    """Whether a device is a generator that is "fixed", say. One of many that a table stands for is `table:element`."""
    names = (name, name.rpartition(":")[0])
    return any(dg["name"] in names and dg.get("control", "fixed") == control for dg in result.study.get("dg", ()))
