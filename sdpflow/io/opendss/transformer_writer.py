"""A `Transformer` as OpenDSS's wye and delta windings, or as a bank of single phases where it is neither."""

from collections import defaultdict
from dataclasses import dataclass

from sdpflow.io.opendss.draft import Draft
from sdpflow.io.opendss.windings import antifloat_us, coil_conductors, delta_step, rated_over_coil_voltage
from sdpflow.network.feeder import Transformer, Winding

Grounding = dict[tuple[int, int], complex]
"""The microsiemens to ground, keyed by a winding, counted from 0, and a node."""


@dataclass(frozen=True)
class _Wiring:
    delta: bool
    nodes: list[int]
    """The node of each conductor, the neutral last."""
    coils: list[tuple[int, int]]
    """The conductors at the ends of each coil."""
    rated_kv: float


def _wirings(transformer: Transformer, grounding: Grounding, lead: bool) -> list[_Wiring] | None:
    """Return the connections that give exactly the transformer's coils, if OpenDSS has them."""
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
    """Return the `ppm_antifloat` that accounts for the grounding of the phases, and take that out of `grounding`."""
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


def _write_core(draft: Draft, transformer: Transformer, w: int, grounding: Grounding) -> None:
    """Write a lossy admittance that a winding has on each of its three phases, and take it out of `grounding`.

    OpenDSS has a core only across the second winding, and does not count a shunt's power as loss. So this part of the
    core is a transformer of its own. Both its windings are on the same nodes, and no current flows between them.
    """
    y_us = grounding[w, 1]
    if y_us.real <= 0 or y_us.imag > 0 or any(grounding[w, node] != y_us for node in (2, 3)):
        return
    for node in (1, 2, 3):
        del grounding[w, node]
    winding = transformer.windings[w]
    kv = winding.kv * rated_over_coil_voltage(3, delta=0 not in winding.coils[0])
    y_pct = 100 * 1e-3 * y_us * kv**2 / transformer.kva
    draft.comment("The next element is the rest of a transformer's core.")
    draft.new("Transformer", f"{transformer.name}_core", phases=3, windings=2)
    for number in (1, 2):
        draft.command("~", wdg=number, bus=draft.bus(winding.bus, (1, 2, 3, 0)), kv=kv, kva=transformer.kva)
    draft.command("~", pct_noloadloss=y_pct.real, pct_imag=-y_pct.imag, ppm_antifloat=0)


def _write_earthing(draft: Draft, name: str, bus: str, node: int, y_us: complex) -> None:
    """Write an admittance to ground. One with a loss is a Line, since OpenDSS leaves shunts out of its losses."""
    ohms = 1e6 / y_us
    if not ohms.real:
        draft.new("Reactor", name, phases=1, bus1=draft.bus(bus, [node]), z=ohms)
        return
    ends = {"bus1": draft.bus(bus, [node]), "bus2": draft.bus(bus, [0])}
    matrices = {"rmatrix": [ohms.real], "xmatrix": [ohms.imag], "cmatrix": [0.0]}
    draft.new("Line", name, phases=1, **ends, **matrices, length=1, units="none", normamps=0)


def write_transformer(draft: Draft, transformer: Transformer) -> None:
    grounding: Grounding = defaultdict(complex)
    for number, node, g_us, b_us in transformer.grounding_us:
        grounding[number - 1, node] += complex(g_us, b_us)
    if transformer.enabled:
        for w in range(len(transformer.windings)):
            _write_core(draft, transformer, w, grounding)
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
            _write_earthing(draft, f"{transformer.name}_ground", transformer.windings[w].bus, node, y_us)
