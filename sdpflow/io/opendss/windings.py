"""How OpenDSS wires and grounds a transformer's windings. The reader and the writer share these rules."""

import math
from collections import Counter
from collections.abc import Sequence


def delta_step(deltas: Sequence[bool], kvs: Sequence[float], lead: bool) -> int:
    """Whether a delta's coils run to the next phase or the previous one, for the stated 30° shift."""
    if deltas[0] == deltas[1]:
        return 1
    return 1 if deltas[kvs[0] < kvs[1]] == lead else -1


def coil_conductors(phases: int, delta: bool, step: int) -> list[tuple[int, int]]:
    """The conductors at the ends of each coil, counted from 0. The last conductor is the neutral."""
    if phases == 1 or not delta:
        return [(i, phases) for i in range(phases)]
    return [(i, (i + step) % max(phases, 3)) for i in range(phases)]


def rated_over_coil_voltage(phases: int, delta: bool) -> float:
    """Return the rated voltage over the coil's: √3 for a wye of two or three phases, also in a load or a generator."""
    return math.sqrt(3) if not delta and phases in (2, 3) else 1.0


def antifloat_us(coils: Sequence[tuple[int, int]], kva: float, kv: float, open_neutral: bool) -> dict[int, float]:
    """The susceptance to ground that each part per million of `ppm_antifloat` puts on each conductor."""
    ends = Counter(conductor for coil in coils for conductor in coil)
    ends[len(coils)] += open_neutral
    return {conductor: -0.5e-3 * count * kva / len(coils) / kv**2 for conductor, count in ends.items()}
