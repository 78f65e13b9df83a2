"""A net's `user_pf_options`, which change the network that `runpp` solves."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from sdpflow.errors import InputError

_NUMERICAL = {
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva", "check_connectivity"),
    *("numba", "lightsim2grid", "recycle", "use_umfpack", "permc_spec", "v_debug", "only_v_results"),
}
"""These options change only how pandapower finds its solution."""
_CHOICES = {
    "calculate_voltage_angles": (True, False, "auto"),
    "enforce_q_lims": (True, False, 2),
    "trafo_model": ("t", "pi"),
    "trafo3w_losses": ("hv", "mv", "lv", "star"),
}
_ASSUMED = {"trafo_loading": "current", "ac": True, "mode": "pf", "delta_q": 0, "run_control": False}
"""sdpflow has only these values of these options."""


@dataclass(frozen=True)
class Options:
    """The options that are followed, with pandapower's defaults."""

    calculate_voltage_angles: bool | str = True
    consider_line_temperature: bool = False
    distributed_slack: bool = False
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    neglect_open_switch_branches: bool = False
    switch_rx_ratio: float = 2.0
    tdpf: bool = False
    tdpf_delay_s: float = 0.0
    tdpf_update_r_theta: bool = True
    trafo_model: str = "t"
    trafo3w_losses: str = "hv"
    voltage_depend_loads: bool = True
    not_followed: tuple[str, ...] = ()

    @classmethod
    def read(cls, given: Any, origin: str) -> Self:
        """Read a net's `user_pf_options`, and list those that are not followed."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"{origin}: user_pf_options should be a dictionary, but is {given!r}")
        defaults = {field.name: field.default for field in fields(cls) if field.name != "not_followed"}
        followed = {}
        others = []
        for name, value in (given or {}).items():
            if name in _NUMERICAL or value is None or (name in _ASSUMED and value == _ASSUMED[name]):
                continue
            if name not in defaults:
                others.append(f"{name} = {value!r}")
                continue
            if isinstance(defaults[name], float):
                is_valid = isinstance(value, Real) and 0 <= float(value) < float("inf")
                wanted = "a number that is not negative"
            else:
                choices = _CHOICES.get(name, (True, False))
                value = value.lower() if isinstance(value, str) else value
                is_valid = value in choices
                wanted = " or ".join(map(repr, choices))
            if not is_valid:
                raise InputError(f"{origin}: user_pf_options: {name} should be {wanted}, but is {value!r}")
            followed[name] = value
        return cls(**followed, not_followed=tuple(others))

    @property
    def changed(self) -> dict[str, Any]:
        """The followed options that differ from their defaults."""
        names = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        return {name: getattr(self, name) for name in names if name != "not_followed"}
