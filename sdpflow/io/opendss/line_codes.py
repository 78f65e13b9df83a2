"""The note on lines with an indefinite resistance matrix, which names their line codes and the remedy."""

from collections import defaultdict

import numpy as np

from sdpflow.io.opendss.branches import Fields
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Engine, elements
from sdpflow.network.feeder import Line
from sdpflow.network.passivity import indefinite_lines, indefinite_note

_FROM_SEQUENCES = (
    "This comes of giving r1 without r0, which then keeps OpenDSS's small default: "
    "add r0 and x0, with r0 at least r1, or give rmatrix and xmatrix."
)
_FROM_MATRIX = "Check its rmatrix: a mutual resistance should lie between 0 and the conductors' own."


def _is_from_sequences(line: Line) -> bool:
    """Whether R has one value on its diagonal and one negative value, (r0 − r1) / 3, off it."""
    R = np.array(line.r_ohm)
    mutual = R[0, -1]
    return len(R) > 1 and mutual < 0 and np.allclose(R, mutual + (R[0, 0] - mutual) * np.eye(len(R)), atol=0)


def indefinite_notes(engine: Engine, lines: list[Fields]) -> list[str]:
    """Write the notes on lines whose matrices are indefinite, one for each remedy."""
    unchecked = [Line.model_construct(**line) for line in lines]
    by_remedy: dict[str, list[str]] = defaultdict(list)
    for line in indefinite_lines(unchecked):
        by_remedy[_FROM_SEQUENCES if _is_from_sequences(line) else _FROM_MATRIX].append(line.name)
    if not by_remedy:
        return []
    code_of = {element.name: engine.Properties.Value("linecode").lower() for element in elements(engine, "line")}
    notes = []
    for remedy, names in by_remedy.items():
        codes = [f'"{code}"' for code in dict.fromkeys(map(code_of.get, names)) if code]
        notes.append(indefinite_note(names, f"See line code {listed(codes)}. {remedy}" if codes else remedy))
    return notes
