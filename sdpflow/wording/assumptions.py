"""Each kind of assumption in words. No claim is read back from these sentences: programs compare the typed values."""

import re
from collections.abc import Iterable

from sdpflow.errors import listing
from sdpflow.exactness.assumptions import MODEL_ALLOWANCE
from sdpflow.formulations.moment.region import GREATEST_SHARE, LEAST_SHARE
from sdpflow.formulations.topologies.domain import CURRENT_MARGIN
from sdpflow.results.assumption import Assumption, AssumptionKind
from sdpflow.results.records import Proof
from sdpflow.study.inverter import CHORD_ERROR

_NAMED = 3

WHOSE_ASSUMPTIONS = "The notes on the bound and on the SDP concern the branch-flow relaxation alone, and not the proof."
SLACK_ENVELOPES = "Delta and voltage-dependent loads loosen the bound; more rounds of options.tighten narrow it."

_SENTENCES: dict[AssumptionKind, str] = {
    "load_bands_off": (
        "The proof keeps each load's and generator's law at every voltage: the bands (vminpu to vmaxpu) of {names} are "
        "off, though the limits reach outside them."
    ),
    "voltage_range": (
        "The proof takes the voltage across each load and device that the limits do not bound (at bus {names}) "
        f"to lie between {LEAST_SHARE:g} and {GREATEST_SHARE:g} times its no-load value."
    ),
    "widened_range": (
        "At bus {names} that range is widened, to those multiples of the dispatch's voltage or of the limit."
    ),
    "angle_magnitudes": (
        f"The proof takes each voltage in an angle term to lie between {LEAST_SHARE:g} and {GREATEST_SHARE:g} "
        "times its no-load value, where no limit bounds it."
    ),
    "normal_solution": (
        "The bound holds for each dispatch's normal power flow, not for a second one at collapsed voltages."
    ),
    "guessed_trace": (
        "The solver's multipliers are slightly infeasible, so the bound assumes that the relaxation's optimum is "
        "about as large as the solver's solution (a guessed trace)."
    ),
    "guessed_size": "The solver's certificate of infeasibility holds only if no variable of the relaxation is huge.",
    "ungrounded_loop": (
        "A loop closes on an ungrounded section. The SDP has no zero-sequence current circling it, so it gives no "
        "bound."
    ),
    "simplified_network": f"In the SDP: {{clauses}}. The bound is lowered by {MODEL_ALLOWANCE:g} of itself for that.",
    "tangent_laws": (
        "The bound belongs to the load and volt-var laws linearised at the solution, not to the laws themselves."
    ),
    "inverter_chords": (
        f"The bound takes chords for the arc of the rating of {{names}}, within {CHORD_ERROR:g} of that rating."
    ),
    "shared_reading": (
        "The phases of {names} follow one reading of their voltages. The bound holds only for dispatches that keep "
        "each phase's voltage as far from that reading as it is in the power flow that it was built on."
    ),
    "tethered_voltages": (
        "The bound assumes that the voltages at bus {names}, which the relaxation would leave adrift, "
        "move by no more than twice what the devices can do to first order."
    ),
    "scaled_common_mode": (
        "In the current limit of ungrounded line {names}, the bound takes the charging current to follow the "
        "line-to-line voltages as it does in the idle power flow."
    ),
    "wide_ranges": (
        "The bound assumes that the load voltages stay near their idle or no-load values, within 30 % at most."
    ),
    "angle_stand_in": (
        "The SDP minimises a stand-in for the angles. In the JSON, objective, lower_bound and gap refer to that, and "
        "true_objective to the AC power flow."
    ),
    "held_positions": (
        "The SDP holds the taps and capacitors where they are returned. Its bound says nothing of other positions, so "
        "lower_bound and gap are empty, and only proof.lower_bound bounds the study."
    ),
    "given_positions": (
        "The bounds hold only at the returned positions of {names}. relax holds taps and capacitors where a local "
        "search puts them, and other positions may be better."
    ),
    "switched_voltages": (
        "To rule out other topologies, the proof takes each voltage that the limits do not bound (at bus {names}) to "
        f"be at most {GREATEST_SHARE:g} times its no-load value, and across a load or device at least {LEAST_SHARE:g}."
    ),
    "switched_currents": (
        f"To rule out other topologies, the proof takes no current in per unit to exceed {CURRENT_MARGIN:g} times the "
        "most that all the loads, devices and shunts could draw together."
    ),
    "stated": "{clauses}",
}


def worded(assumptions: Iterable[Assumption]) -> list[str]:
    """One sentence for each assumption."""
    sentences = [
        _SENTENCES[each.kind].format(names=listing(each.about, _NAMED, each.count), clauses="; ".join(each.about))
        for each in assumptions
    ]
    return list(dict.fromkeys(sentences))


def concerns_relaxation(note: str) -> bool:
    """Whether a note is about the branch-flow relaxation's own bound. This decides only where the note is shown: a
    proof lists whatever it shares with that bound in its own domain."""
    patterns = (re.sub(r"\\{\w+\\}", ".*", re.escape(text)) for kind, text in _SENTENCES.items() if kind != "stated")
    return note in (WHOSE_ASSUMPTIONS, SLACK_ENVELOPES) or any(re.fullmatch(each, note) for each in patterns)


def with_domain(proof: Proof) -> Proof:
    """The proof with its assumptions in words too, as a result shows it."""
    return proof.model_copy(update={"domain": worded(proof.assumptions)})
