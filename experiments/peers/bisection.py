"""Hosting capacity as a planner finds it today: add a generator in OpenDSS, and bisect on its size."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import opendssdirect

_TOLERANCE = 1e-5
"""The bisection ends when its interval is this share of the size."""
_FIRST_KW = 10.0


class Bisection:
    """A feeder with its controls settled and frozen, its load bands off, and limits on its voltages.

    The buses in `ungrounded` have their limits, and their plants, between phases.
    """

    def __init__(self, master: Path, v_min: float, v_max: float, ungrounded: Collection[str] = ()) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self._dss = dss = opendssdirect.NewContext()
        self._run = dss.Text.Command
        self._run(f'compile "{master}"')
        self._run("set mode=snapshot maxiterations=500 maxcontroliter=200")
        self._run("solve")
        self._run("set controlmode=off tolerance=1e-9")
        self._run("batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=1000")
        self._limits = v_min, v_max
        dss.Vsources.First()
        self._source = dss.CktElement.BusNames()[0].partition(".")[0].lower()
        self._ports = {bus: self._ports_of(bus, bus in ungrounded) for bus in dss.Circuit.AllBusNames()}

    def _ports_of(self, bus: str, between_phases: bool) -> list[tuple[int, int, float]]:
        """Each phase's two nodes, and its nominal kV."""
        self._dss.Circuit.SetActiveBus(bus)
        phases = sorted(node for node in self._dss.Bus.Nodes() if node <= 3)
        kv = self._dss.Bus.kVBase()
        return [(node, node % 3 + 1, kv * 3**0.5) if between_phases else (node, 0, kv) for node in phases]

    def _is_within_limits(self) -> bool:
        circuit = self._dss.Circuit
        self._run("solve")
        volts = dict(zip(circuit.AllNodeNames(), np.array(circuit.AllBusVolts()).view(complex), strict=True))
        magnitudes = [
            abs(volts[f"{bus}.{first}"] - volts.get(f"{bus}.{second}", 0)) / (1e3 * kv)
            for bus, ports in self._ports.items()
            for first, second, kv in ports
            if bus != self._source
        ]
        return (
            self._dss.Solution.Converged() and self._limits[0] <= min(magnitudes) <= max(magnitudes) <= self._limits[1]
        )

    def capacity(self, bus: str, kvar_per_kw: float = 0.0) -> float:
        """The size in kW at which a balanced plant first breaks a limit."""
        names = [f"generator.host_{bus}_{first}" for first, _, _ in self._ports[bus]]
        for name, (first, second, kv) in zip(names, self._ports[bus], strict=True):
            self._run(f"new {name} bus1={bus}.{first}.{second} phases=1 kv={kv} kw=1 model=1 vminpu=0.001 vmaxpu=1000")

        def fits(kw: float) -> bool:
            for name in names:
                self._run(f"edit {name} kw={kw / len(names)} kvar={kvar_per_kw * kw / len(names)}")
            return self._is_within_limits()

        low, high = 0.0, _FIRST_KW
        while fits(high):
            low, high = high, 2 * high
        while high - low > _TOLERANCE * max(high, 1.0):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle) else (low, middle)
        for name in names:
            self._run(f"disable {name}")
        return low
