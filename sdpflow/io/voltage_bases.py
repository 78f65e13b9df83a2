"""Voltage bases for buses that a file gives none."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence

from sdpflow.network.feeder import PHASE_NAMES, Transformer, Winding


def _kv_to_ground(winding: Winding) -> float:
    between_phases = all(node in PHASE_NAMES for node in winding.coils[0])
    return winding.kv / math.sqrt(3) if between_phases else winding.kv


def propagate_bases(
    known: Mapping[str, float], joined: Iterable[Sequence[str]], transformers: Sequence[Transformer]
) -> dict[str, float]:
    """Spread phase-to-ground bases from `known` buses, along the `joined` pairs and through nameplate ratios.

    A part that no known bus reaches starts from one of its own transformers, or is left out if it has none.
    """
    neighbours: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for one, other in joined:
        neighbours[one].append((other, 1.0))
        neighbours[other].append((one, 1.0))
    windings = [[(winding.bus, _kv_to_ground(winding)) for winding in item.windings] for item in transformers]
    for group in windings:
        for bus, kv in group:
            neighbours[bus] += [(other, other_kv / kv) for other, other_kv in group]
    bases: dict[str, float] = {}
    for seeds in (known.items(), *(group[:1] for group in windings)):
        queue = deque(bus for bus, _ in seeds if bus not in bases)
        bases.update({bus: kv for bus, kv in seeds if bus not in bases})
        while queue:
            bus = queue.popleft()
            for other, ratio in neighbours[bus]:
                if other not in bases:
                    bases[other] = bases[bus] * ratio
                    queue.append(other)
    return bases
