"""The engine's own solution of the circuit that was read, for the check on reading."""

from dataclasses import dataclass

import numpy as np

from sdpflow.io.opendss.engine import Engine, complex_array

_SOLVER_SETTINGS = "set controlmode=off algorithm=normal tolerance=1e-8 maxiterations=150"
_ROUND_OFF = 1e-6
"""Voltages that change by less than this share have come to rest. On an ungrounded section the engine's voltages can
jitter by this much, and never meet the tolerance."""
_NEGLIGIBLE_VOLTS = 1e-3
_LARGEST_RESIDUAL = 1e-3
"""The residual of Y V = I may be this share of the largest injection. A singular Y leaves about 1, and a sound one
under 1e-6."""


@dataclass(frozen=True)
class ReferenceSolution:
    """A power flow by OpenDSS under sdpflow's conventions: controls frozen, and each law holding at any voltage."""

    nodes: list[str]
    """Each node is named as `bus.node`."""
    volts: np.ndarray
    """The complex voltage to ground of each node."""


def _volts(engine: Engine) -> np.ndarray:
    return complex_array(engine.Circuit.YNodeVArray())


def _converge(engine: Engine) -> bool:
    """Solve, and say whether the voltages have come to rest."""
    engine.Solution.SolveNoControl()
    if engine.Solution.Converged():
        return True
    before = _volts(engine)
    engine.Solution.SolveNoControl()
    return engine.Solution.Converged() or np.allclose(_volts(engine), before, _ROUND_OFF, _NEGLIGIBLE_VOLTS)


def _meets_own_equations(engine: Engine) -> bool:
    """Whether Y V = I. Where Y is singular the engine reports convergence, with voltages that mean nothing."""
    values, rows, column_starts = engine.YMatrix.getYsparse()
    injected = complex_array(engine.Circuit.YCurrents())
    drawn = np.zeros_like(injected)
    np.add.at(drawn, rows, values * np.repeat(_volts(engine), np.diff(column_starts)))
    return bool(np.abs(drawn - injected).max() <= _LARGEST_RESIDUAL * np.abs(injected).max())


def solve_for_reference(engine: Engine, solves_with_bands: bool, notes: list[str]) -> ReferenceSolution | None:
    """Freeze the controls, turn the voltage bands off and solve. Return None, with a note, if there is no solution."""
    command = engine.Text.Command
    command(_SOLVER_SETTINGS)
    command("batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=1000")
    for kind in ("generator", "pvsystem", "storage"):
        command(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
    if not _converge(engine):
        with_bands = "OpenDSS solves the script" if solves_with_bands else "it fails too"
        notes.append(
            "the reading was not checked against OpenDSS, which does not converge with its voltage bands off; "
            f"with the bands on, {with_bands}"
        )
        return None
    if not _meets_own_equations(engine):
        notes.append(
            "the reading was not checked against OpenDSS, whose equations are singular; its controls and voltage "
            "bases may be wrong too, so look for an element on a bus or node that nothing joins to the rest"
        )
        return None
    return ReferenceSolution([node.lower() for node in engine.Circuit.YNodeOrder()], _volts(engine))
