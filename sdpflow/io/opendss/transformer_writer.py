"""A `Transformer` as OpenDSS's wye and delta windings, or as a bank of single phases where it is neither."""

from collections import defaultdict
from dataclasses import dataclass

from sdpflow.io.opendss.draft import Draft
from sdpflow.io.opendss.windings import antifloat_us, coil_conductors, delta_step, rated_over_coil_voltage
from sdpflow.network.feeder import Transformer, Winding

Grounding = dict[tuple[int, int], complex]
"""Microsiemens by winding, counted from 0, and node."""


@dataclass(frozen=True)
class _Wiring:
    delta: bool
    nodes: list[int]
    """The node of each conductor, the neutral last."""
    coils: list[tuple[int, int]]
    """In conductors."""
    rated_kv: float


def _wirings(transformer: Transformer, grounding: Grounding, lead: bool) -> list[_Wiring] | None:
    """Connections that give exactly the transformer's coils, if OpenDSS has them."""
    phases = len(transformer.windings[0].coils)

    def is_delta(w: int, winding: Winding) -> bool:
        start, end = winding.coils[0]
        if phases == 1:  # the two differ only in how the second end is grounded
            return bool(start and end) and grounding[w, start] == grounding[w, end]
        return any(other != end for _, other in winding.coils)

    deltas = [is_delta(w, winding) for w, winding in enumerate(transformer.windings)]
    kvs = [w.kv * rated_over_coil_voltage(phases, delta) for w, delta in zip(transformer.windings, deltas, strict=True)]
    # With equal ratings the engine's choice of the high side would hang on the last digit.
    if deltas[0] != deltas[1] and abs(kvs[0] / kvs[1] - 1) < 1e-12:
        kvs[1] = kvs[0]
    wirings = []
    for winding, delta, kv in zip(transformer.windings, deltas, kvs, strict=True):
        nodes = [start for start, _ in winding.coils] + [0 if delta and phases > 2 else winding.coils[-1][1]]
        coils = coil_conductors(phases, delta, delta_step(deltas, kvs, lead))
        if tuple((nodes[start], nodes[end]) for start, end in coils) != winding.coils:
            return None
        wirings.append(_Wiring(delta, nodes, coils, kv))
    return wirings


def _take_antifloat(transformer: Transformer, wirings: list[_Wiring], grounding: Grounding) -> float:
    """The `ppm_antifloat` that accounts for the grounding of the phases. What it accounts for leaves `grounding`."""
    per_ppm: dict[tuple[int, int], float] = defaultdict(float)
    for w, (winding, wiring) in enumerate(zip(transformer.windings, wirings, strict=True)):
        for conductor, b_us in antifloat_us(wiring.coils, transformer.kva, winding.kv, not wiring.delta).items():
            per_ppm[w, wiring.nodes[conductor]] += b_us
    ppm = next((float(f"{grounding[place].imag / b:.10g}") for place, b in per_ppm.items() if place[1] and b), 0.0)
    for place, b_us in per_ppm.items():
        rest = grounding[place] - 1j * ppm * b_us
        grounding[place] = rest if place[1] and abs(rest) > 1e-8 * abs(ppm * b_us) else 0
    return ppm


def _write_unit(
    draft: Draft, transformer: Transformer, wirings: list[_Wiring], grounding: Grounding, lead: bool
) -> None:
    ppm = _take_antifloat(transformer, wirings, grounding)
    phases = len(wirings[0].coils)
    draft.new("Transformer", transformer.name, phases=phases, windings=len(wirings), leadlag="lead" if lead else None)
    for w, (winding, wiring) in enumerate(zip(transformer.windings, wirings, strict=True)):
        neutral = {}
        place = w, wiring.nodes[-1]
        if not wiring.delta and grounding[place] and grounding[place].real >= 0:
            # A neutral impedance takes the place of one of the reactors against floating.
            replaced = antifloat_us(wiring.coils, transformer.kva, winding.kv, False)[0]
            ohms = 1e6 / (grounding.pop(place) + 1j * ppm * replaced)
            neutral = {"rneut": ohms.real, "xneut": ohms.imag}
        place_and_rating = {"bus": draft.bus(winding.bus, wiring.nodes), "conn": "delta" if wiring.delta else "wye"}
        draft.command(
            "~",
            wdg=w + 1,
            **place_and_rating,
            kv=wiring.rated_kv,
            kva=transformer.kva,
            pct_r=winding.r_pct,
            tap=winding.tap,
            **neutral,
        )
    draft.command(
        "~",
        xscarray=transformer.x_pct,
        pct_noloadloss=transformer.no_load_loss_pct or None,
        pct_imag=transformer.magnetising_pct or None,
        ppm_antifloat=ppm,
        enabled=None if transformer.enabled else "no",
    )


def write_transformer(draft: Draft, transformer: Transformer) -> None:
    grounding: Grounding = defaultdict(complex)
    for number, node, g_us, b_us in transformer.grounding_us:
        grounding[number - 1, node] += complex(g_us, b_us)
    for lead in (False, True):
        if wirings := _wirings(transformer, grounding, lead):
            _write_unit(draft, transformer, wirings, grounding, lead)
            break
    else:
        phases = len(transformer.windings[0].coils)
        for phase in range(phases):
            windings = tuple(w.model_copy(update={"coils": (w.coils[phase],)}) for w in transformer.windings)
            unit = {"name": f"{transformer.name}_{phase + 1}", "kva": transformer.kva / phases, "grounding_us": ()}
            write_transformer(draft, transformer.model_copy(update=unit | {"windings": windings}))
    for (w, node), y_us in grounding.items():
        if y_us and node and transformer.enabled:
            bus = draft.bus(transformer.windings[w].bus, [node])
            draft.new("Reactor", f"{transformer.name}_ground", phases=1, bus1=bus, z=1e6 / y_us)
