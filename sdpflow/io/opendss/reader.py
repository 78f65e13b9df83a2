"""An OpenDSS script as a `Feeder`: run what defines the circuit, let its controls settle, and read the result.

The engine runs in a child process. `ask_engine` is the way to it.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from sdpflow.conic import memory
from sdpflow.io.opendss.child import call_in_child
from sdpflow.io.opendss.circuit import read_circuit
from sdpflow.io.opendss.reference import ReferenceSolution
from sdpflow.network.feeder import Feeder

T = TypeVar("T")


def read_opendss(path: Path) -> tuple[Feeder, ReferenceSolution | None]:
    """The feeder that a script builds, with its controls frozen where they settle, and OpenDSS's solution of it."""
    fields, reference = ask_engine(path, read_circuit, str(path))
    return Feeder.parse(fields, str(path)), reference


def ask_engine(path: Path, question: Callable[..., T], *arguments: Any) -> T:
    """Run a script in a fresh engine, let its controls settle, and return `question(engine, script, *arguments)`.

    Parameters
    ----------
    path : Path
        The master file.
    question : callable
        A function at the top level of a module, which runs in the child process. It may change the circuit. Its
        arguments and its result must pickle.

    Raises
    ------
    InputError
        If the script is refused, or the engine complains, crashes or hangs.
    """
    return call_in_child(path, _run_and_ask, question, arguments, memory.is_for_optimising())


def _run_and_ask(path: Path, question: Callable[..., T], arguments: tuple[Any, ...], optimising: bool) -> T:
    from sdpflow.io.opendss.session import settled_circuit  # only the child loads the engine

    with memory.for_optimising(optimising), settled_circuit(path) as (engine, script):
        return question(engine, script, *arguments)
