"""A result's voltages as the limits see them, and on the phase that really feeds each."""

from dataclasses import dataclass

import numpy as np

from sdpflow.report.plots import readings
from sdpflow.results.records import Operation, Topology, Voltage
from sdpflow.results.topology import NEUTRAL

Magnitudes = dict[str, dict[str, float]]
"""Magnitudes are kept as {bus: {node: per unit}}. A voltage between two phases stands under both letters, as in
"ab"."""

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def _phasor(voltage: Voltage) -> complex:
    return complex(voltage["pu"] * np.exp(1j * np.radians(voltage["deg"])))


def feeding_phase(topology: Topology, bus: str, node: str) -> str:
    """Name the phase that feeds a node: a, b, c or `NEUTRAL`. A voltage between two phases takes the first."""
    return topology.fed_from.get(bus, {}).get(node[0], node)[0]


@dataclass(frozen=True)
class Meter:
    """Measures to ground; line to line over √3 on an ungrounded bus; and to the neutral if the limits do."""

    topology: Topology
    ungrounded: frozenset[str]
    to_neutral: bool

    @classmethod
    def of(cls, answer: readings.Operated) -> "Meter":
        topology = readings.topology(answer)
        predicted = getattr(getattr(answer, "predicted", None), "voltages", {})  # older results say it only here
        ungrounded = {bus for bus, phases in predicted.items() if any(len(phase) == 2 for phase in phases)}
        to_neutral = answer.study.get("limits", {}).get("reference") == "neutral"
        return cls(topology, frozenset(ungrounded | set(topology.ungrounded)), to_neutral)

    @property
    def remark(self) -> str:
        remarks = ["To the neutral where there is one"] if self.to_neutral else []
        return ". ".join(remarks + (["Line to line over √3 where ungrounded"] if self.ungrounded else []))

    def _phasors(self, bus: str, nodes: dict[str, Voltage]) -> dict[str, complex]:
        """Return the voltages that are shown for a bus: of its nodes, or between its phases."""
        nodes = {node: voltage for node, voltage in nodes.items() if node not in self.topology.spare.get(bus, ())}
        named = [node for node in "abc" if node in nodes]
        V = {node: _phasor(nodes[node]) for node in named if feeding_phase(self.topology, bus, node) != NEUTRAL}
        neutral = next((node for node in ("4", *named) if node in nodes and node not in V), None)
        if self.to_neutral and neutral is not None:
            return {node: phasor - _phasor(nodes[neutral]) for node, phasor in V.items()}
        if bus in self.ungrounded:
            pairs = [pair for pair in ("ab", "bc", "ca") if pair[0] in V and pair[1] in V]
            return {pair: (V[pair[0]] - V[pair[1]]) / np.sqrt(3) for pair in pairs}
        return V

    def magnitudes(self, operation: Operation) -> Magnitudes:
        return {
            bus: {node: abs(phasor) for node, phasor in self._phasors(bus, nodes).items()}
            for bus, nodes in operation.voltages.items()
        }

    def unbalance(self, operation: Operation) -> dict[str, float]:
        """Return |V₋| / |V₊| at each three-phase bus. It is the same whether measured to ground or line to line."""
        factors = {}
        for bus, nodes in operation.voltages.items():
            V = np.array(list(self._phasors(bus, nodes).values()))
            if len(V) == 3:
                smaller, larger = sorted([abs(V @ _TURNS.conj()), abs(V @ _TURNS)])  # nodes may be numbered a, c, b
                factors[bus] = float(smaller / larger) if larger else 0.0
        return factors
