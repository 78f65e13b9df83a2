"""Hold a certificate's claim against its two bounds, and put it into words."""

import hashlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

from flint import arb, ctx

from .bound import INFINITY, Domain, leaves, lower_bound
from .circuit import GROUND
from .forms import Imprecise
from .point import cost_of_point
from .schema import MOST_BYTES, Invalid, Json, check_format, checksum, parse, require
from .topologies import in_topology, radial_topologies

MOST_SECONDS = 3600
_PRECISIONS = (768, 3072, 12288)
"""The bits of each number. A long feeder may need more than the first, since balls widen along it."""
_COST_TOLERANCE = 1e-6
"""The stated cost may differ from the true one by this share."""
LARGEST_RESOLUTION = 1e-6
"""A cost may count as zero only up to this share of the least weight."""
_SIZE_OF_NOTHING = 10_000
"""The gap of a cost that counts as zero is measured against so many resolutions."""

_Found = TypeVar("_Found")
Opened = tuple[int, ...]
"""A topology is named by the numbers of its open switches."""


@dataclass(frozen=True)
class Verification:
    """What the checker found. Of a certificate that is not valid, it gives only the reason and the checksum."""

    valid: bool
    summary: str
    """The claim in words, or why the certificate is not valid."""
    status: str | None = None
    lower_bound: float | None = None
    objective: float | None = None
    assumptions: list[str] = field(default_factory=list)
    sha256: str | None = None
    """The checksum of the file."""

    def __str__(self) -> str:
        if not self.valid:
            return self.summary
        return "\n".join(
            [self.summary, "It assumes:", *(f"- {each}" for each in self.assumptions), f"SHA-256: {self.sha256}"]
        )


def rigorously(work: Callable[[], _Found]) -> _Found:
    """Do some work with as many digits as it needs. Parts that do not fit together make a certificate invalid."""
    for bits in _PRECISIONS:
        try:
            with ctx.workprec(bits):
                return work()
        except Imprecise:
            continue
        except (LookupError, ValueError, TypeError, ArithmeticError) as error:
            raise Invalid(f"its parts do not fit together ({type(error).__name__}: {error})") from None
    raise Invalid("a quadratic form is singular, or undefined")


def allowed_gap(problem: Json, claim: Json, objective: float) -> arb:
    """How far under the objective the bound of an optimal point may lie."""
    resolution = claim["resolution"]
    size = _SIZE_OF_NOTHING * arb(resolution) if abs(objective) <= resolution else arb(abs(objective))
    return size * problem["gap_tolerance"]


def domains(certificate: Json, deadline: float = math.inf) -> Callable[[Opened], Domain]:
    """A function that gives the domain of each topology, and keeps the last."""
    problem, assumed = certificate["problem"], certificate["claim"]["assumed"]
    return lru_cache(1)(lambda opened: Domain(in_topology(problem, opened), assumed, deadline))


def least_bound(domain: Callable[[Opened], Domain], topologies: list[Opened], parts: Json) -> arb:
    """The least bound of any topology holds for them all."""
    by_topology = {opened: [part for part in parts if tuple(part["open"]) == opened] for opened in topologies}
    require(all(by_topology.values()), "a topology is missing from the tree")
    return min(lower_bound(domain(opened), own) for opened, own in by_topology.items())


def _check(certificate: Json) -> None:
    problem, claim, point, parts = (certificate[key] for key in ("problem", "claim", "point", "tree"))
    parts = parts["parts"]
    require(checksum(problem) == claim["problem_sha256"], "the problem is not the one that the claim is about")
    least_weight = min(problem["objective"].values())
    require(claim["resolution"] <= LARGEST_RESOLUTION * least_weight, "too large a cost is said to count as zero")
    for part in parts:  # this is quick, so it comes first
        leaves(part["nodes"])

    topologies = radial_topologies(problem)
    domain = domains(certificate, time.monotonic() + MOST_SECONDS)
    if claim["status"] == "infeasible":
        require(point is None and claim["lower_bound"] is None, "an infeasible problem has a point or a bound")
        proven = least_bound(domain, topologies, parts)
        require(proven == INFINITY, "the tree does not show the problem to be infeasible")
        return
    require(claim["lower_bound"] is not None, "it states no lower bound")
    stated = arb(claim["lower_bound"])
    if point is not None:
        require(tuple(point["open"]) in topologies, "the point's topology is not radial, or leaves a phase unsupplied")
        cost = cost_of_point(domain(tuple(point["open"])), point)
        objective = point["objective"]
        tolerance = _COST_TOLERANCE * abs(objective) + claim["resolution"]
        require(abs(cost - objective) <= tolerance, "the point does not have the stated cost")
        require(stated <= objective, "the lower bound is above the point's cost")
    if claim["status"] == "optimal":
        closed = point is not None and cost - stated <= allowed_gap(problem, claim, objective)
        require(closed, "it is called optimal, but the gap is not closed")
    proven = least_bound(domain, topologies, parts)
    require(proven >= stated, f"the tree proves a lower bound of only {float(proven):.10g}")


def _summary(certificate: Json) -> str:
    problem, claim, point = certificate["problem"], certificate["claim"], certificate["point"]
    cost = " + ".join(f"{weight:g} × {name}" for name, weight in problem["objective"].items())
    counted = ("nodes", "loads", "converters", "settings", "switches", "controls", "steps")
    counts = {key: len(problem[key]) for key in counted}
    counts["controls"] = len({(each["name"], each["setting"]) for each in problem["controls"]})  # one may have several
    sizes = ", ".join(f"{key}: {count}" for key, count in counts.items() if count)
    feasible = "a power flow within the limits" + (" and with every control at rest" if problem["controls"] else "")
    words = [f'Valid: {claim["status"]}.\nThe problem, named "{claim["study"]}" ({sizes}), is to minimise {cost}.']
    if claim["status"] == "infeasible":
        words.append(f"No decision has {feasible}.")
    else:
        words.append(f"No decision has {feasible} that costs less than {claim['lower_bound']:.10g}.")
    if point is not None:
        words.append(
            f"The stated decision has a power flow that costs {point['objective']:.10g}, which is "
            f"{point['objective'] - claim['lower_bound']:.3g} more, "
            f"and meets every limit to {problem['limit_tolerance']:g}."
        )
    if claim["status"] == "optimal":
        words.append(f"Optimal means a gap of at most {problem['gap_tolerance']:g}.")
    return "\n".join(words)


def _assumptions(certificate: Json) -> list[str]:
    """Put the assumptions into words. They give the least and the greatest assumed end of each kind, to hide none."""
    words = [
        "The problem in the file is the one that matters: nothing here shows that it is the real feeder.",
        "Each load and generator keeps its law at every voltage, with no band outside which it becomes an impedance.",
    ]
    assumed = [each for step in certificate["claim"]["assumed"] for each in step]
    for to_ground, where in ((True, "from a node to ground"), (False, "between two nodes")):
        for key, side in (("min", "at least"), ("max", "at most")):
            own = [each for each in assumed if (GROUND in each["nodes"]) == to_ground and each[key] is not None]
            if own:
                names = list(dict.fromkeys("–".join(each["nodes"]) for each in own))
                listed = ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")
                ends = " to ".join(dict.fromkeys(f"{pick(each[key] for each in own):.4g}" for pick in (min, max)))
                words.append(
                    f"The bound covers only power flows whose voltage {where} is {side} {ends} pu at {listed}."
                )
    return words


def verify(certificate: Json, also: Callable[[Json], None] = lambda problem: None) -> Verification:
    """Check a certificate that has been read. `also` is given its problem, and may raise `Invalid`."""
    try:
        check_format(certificate)
        also(certificate["problem"])
        rigorously(lambda: _check(certificate))
    except Invalid as cause:
        return Verification(False, f"Not valid: {cause}.")
    claim, point = certificate["claim"], certificate["point"]
    objective = point and point["objective"]
    return Verification(
        True, _summary(certificate), claim["status"], claim["lower_bound"], objective, _assumptions(certificate)
    )


def verify_file(path: Path, also: Callable[[Json], None] = lambda problem: None) -> Verification:
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    try:
        return replace(verify(parse(content), also), sha256=hashlib.sha256(content).hexdigest())
    except Invalid as cause:
        return Verification(False, f"Not valid: {cause}.")
    except MemoryError:
        return Verification(False, "Not valid: checking it needs more memory than there is.")
