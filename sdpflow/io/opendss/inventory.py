"""What a script says of its elements that a `Feeder` does not keep, and that a script of changes to it must know."""

from dataclasses import dataclass
from typing import Any

from sdpflow.io.opendss.commands import Script
from sdpflow.io.opendss.engine import Engine, elements
from sdpflow.io.opendss.injections import load_gains

DISPATCHERS = ("expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
"""The controls of generators' powers that sdpflow always freezes."""
_KINDS = ("vsource", "load", "pvsystem", "capacitor", "regcontrol", "capcontrol", "invcontrol", *DISPATCHERS)
_KEYS = ("pu", "kw", "kvar", "pmpp", "kva", "kvarmax", "kvarmaxabs", "states", "capacitor", "derlist", "vreg", "band")


@dataclass(frozen=True)
class Inventory:
    """A compiled script's elements in service."""

    properties: dict[str, dict[str, dict[str, Any]]]
    """Some properties of each, by its class and then its name."""
    load_multiplier: float
    gains: dict[str, tuple[complex, complex]]
    """What one kW + j one kvar of each load's own properties draws, at a load multiplier of 0 and of 1."""
    taken: set[str]
    """The name of every element, in service or not, with its class."""


def read_inventory(engine: Engine, script: Script) -> Inventory:
    """List the properties, load gains and names of a script's elements. This runs in the engine's process, through
    `ask_engine`."""
    properties: dict[str, dict[str, dict[str, Any]]] = {kind: {} for kind in _KINDS}
    for element in elements(engine, *_KINDS):
        if element.enabled:
            data = element.properties()
            properties[element.kind][element.name] = {key: data[key] for key in _KEYS if key in data}
    taken = {name.lower() for name in engine.Circuit.AllElementNames()}
    taken |= {str(curve) for curve in elements(engine, "xycurve")}
    return Inventory(properties, engine.Solution.LoadMult(), load_gains(engine), taken)
