"""From a run's proof to its share of a certificate, and from the shares of all the runs to the file."""

import gzip
import hashlib
import json
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sdpflow.certificate.coverage import refuse_uncovered
from sdpflow.certificate.names import node_names
from sdpflow.certificate.point import stated_step
from sdpflow.certificate.statement import open_switches, statement
from sdpflow.certificate.tree import TreeNode, part_of_tree
from sdpflow.checker import claim as checker
from sdpflow.checker.bound import Domain, is_never_negative
from sdpflow.checker.schema import FORMAT, MOST_BYTES, Invalid, Json, checksum
from sdpflow.checker.topologies import in_topology, radial_topologies
from sdpflow.errors import InputError
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.evaluation.describe import sizes_of
from sdpflow.evaluation.gap import GapScale
from sdpflow.formulations.moment.region import LEAST_SHARE
from sdpflow.io.atomic import make_folder, write_atomically
from sdpflow.optimize.anchoring import NoMomentRelaxation, StepDomain
from sdpflow.results.records import CertificateFile, Proof
from sdpflow.results.results import SolveResult
from sdpflow.study.decision import Decision
from sdpflow.study.problem import Problem
from sdpflow.workflows.solve.run import Run, Share

_NEAR = 1e-5
"""A certificate aims for a bound within this share of the reported one, and a note says if it is twice as far."""
_ROUNDING = 1e-12
"""The claim lies this share under what the checker found, since the bounds of the parts are added as floats."""
_NOTHING = "nothing is proven"
_OPENING = b'{"format":'
"""With the key "problem" after it, this tells an earlier certificate from a file that must not be overwritten."""

Tree = tuple[Sequence[StepDomain], TreeNode]
"""Some steps with their domains, and the root of a tree of bounds on them."""


def check_request(problem: Problem, path: Path) -> None:
    """Refuse, before any work, a study that no certificate can state or a file that cannot take one."""
    refuse_uncovered(problem)
    make_folder(path.parent)
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: Permission denied")
    opening = b""
    with suppress(OSError, EOFError), (gzip.open if path.suffix == ".gz" else open)(path, "rb") as file:
        opening = file.read(30)
    is_certificate = opening.startswith(_OPENING) and b',"problem":' in opening
    if os.path.exists(path) and not is_certificate and not (path.is_file() and path.stat().st_size == 0):  # noqa: PTH110
        raise InputError(f"{path}: exists and is not a certificate, so it is left as it is")


def _assumed(domain: Domain, index: int, anchored: StepDomain) -> Json:
    """The ends of the ranges that the proof needs and that no limit gives."""
    step = domain.step(index)
    problem = anchored.network.problem
    ranges = []
    for port in sorted({port.number for port in (*step.circuit.loads, *step.circuit.converters)}):
        ends = zip(anchored.domain.region.m[port].tolist(), anchored.domain.assumed[port], strict=True)
        low, high = (end if is_assumed else None for end, is_assumed in ends)
        if low or high:
            ranges.append({"nodes": domain.problem["ports"][port], "min": low, "max": high})
    flat = dict(zip(node_names(problem.grid, range(-1, len(anchored.flat))), [0, *anchored.flat], strict=True))
    for first, second in dict.fromkeys((first, second) for angle in step.angles for first, second in angle.pairs):
        if not domain.magnitude(index, (first, second))[0] > 0:
            low = float(LEAST_SHARE * abs(flat[first] - flat[second]))
            ranges.append({"nodes": [first, second], "min": low, "max": None})
    return ranges


def _domain(evaluator: Evaluator, opened: list[int], assumed: dict[int, Json]) -> Domain:
    stated = in_topology(statement(evaluator.study_cache.problem), opened)
    return Domain(stated, [assumed.get(index, []) for index in range(len(stated["steps"]))])


def _points(domain: Domain, indices: list[int], replay: Replay) -> Json:
    """The steps of a point. There are none if it is not feasible, or if the checker finds no power flow there."""
    with suppress(Invalid):
        states = zip(indices, replay.states, strict=True)
        return [stated_step(domain.step(index), state) for index, state in states if replay.feasible]
    return []


def _share(evaluator: Evaluator, best: Replay, tree: Tree | None, goal: float) -> Share:
    """Without a tree, the bound is 0 because no term of the objective can be negative."""
    indices = evaluator.indices
    opened = open_switches(evaluator.study_cache.problem, evaluator.configurations[0])
    domain = _domain(evaluator, opened, {})
    part, bound, assumed = {"steps": indices, "nodes": [["zero"]], "multipliers": []}, 0.0, {}
    if tree is not None:
        steps, root = tree
        assumed = {index: _assumed(domain, index, step) for index, step in zip(indices, steps, strict=True)}
        domain = _domain(evaluator, opened, assumed)
        units = {index: step.domain.head_unit for index, step in zip(indices, steps, strict=True)}
        part, bound = part_of_tree(domain, root, indices, goal, units)
    return Share([{"open": opened, **part}], bound, assumed, _points(domain, indices, best), opened)


def goal_of(proof: Proof, scale: GapScale) -> float:
    """The bound that a certificate of a proof aims for."""
    return math.inf if proof.lower_bound is None else proof.lower_bound - _NEAR * scale.size(proof.lower_bound)


def share_of_run(
    evaluator: Evaluator, best: Replay, proof: Proof, trees_to: Callable[[float], Iterable[Tree]], cutoff: float
) -> Share:
    """What a run adds to a certificate: the first tree that the checker finds to reach the goal, or else the best.

    `trees_to` gives trees that aim for that goal, which is the `cutoff` if that is finite.
    """
    if proof.status == "none":
        return Share(failure=_NOTHING)
    goal = cutoff if cutoff < math.inf else goal_of(proof, evaluator.gap_scale)
    is_trivial = goal <= 0 and is_never_negative(statement(evaluator.study_cache.problem), evaluator.indices)
    shares = []
    try:
        for tree in [None] if is_trivial else trees_to(goal):
            try:
                shares.append(checker.rigorously(partial(_share, evaluator, best, tree, goal)))
            except Invalid as cause:
                shares.append(Share(failure=str(cause)))
            if shares[-1].bound >= goal:
                break
    except NoMomentRelaxation as cause:
        shares.append(Share(failure=str(cause)))
    return max(shares, key=lambda share: share.bound)


def _merged(shares: list[Share], bound: float) -> Share:
    """Several shares as one. Of the ranges that they assume of one voltage, it assumes the part that they share."""
    ends: dict[int, dict[tuple[str, ...], Json]] = defaultdict(dict)
    for index, ranges in (each for share in shares for each in share.assumed.items()):
        for own in ranges:
            known = ends[index].setdefault(tuple(own["nodes"]), dict(own))
            for key, narrower in (("min", max), ("max", min)):
                known[key] = narrower((end for end in (known[key], own[key]) if end is not None), default=None)
    assumed = {index: list(ranges.values()) for index, ranges in ends.items()}
    failure = next((share.failure for share in shares if share.failure), None)
    return Share([part for share in shares for part in share.parts], bound, assumed, failure=failure)


def share_of_steps(runs: list[Run]) -> Share:
    """The bounds of separate steps add, and one step with no feasible decision is enough."""
    shares = [run.share or Share(failure=_NOTHING) for run in runs]
    if infeasible := [share for share in shares if share.bound == math.inf]:
        return infeasible[0]
    bounds = [share.bound for share in shares]
    whole = _merged(shares, sum(bounds) - _ROUNDING * sum(map(abs, bounds)))
    points = [step for share in shares for step in share.points] if all(share.points for share in shares) else []
    return replace(whole, points=points, opened=shares[0].opened)


def share_of_topologies(evaluator: Evaluator, runs: list[Run], decision: Decision | None) -> Share:
    """The least bound of any topology's run holds for them all. The point is the chosen decision's."""
    shares = [share_of_steps([run]) for run in runs]
    whole = _merged(shares, min(share.bound for share in shares))
    if decision is not None:
        whole.opened = open_switches(evaluator.study_cache.problem, decision.configurations[0])
        replay = evaluator.replay(decision)
        with suppress(Invalid):
            whole.points = checker.rigorously(
                lambda: _points(_domain(evaluator, whole.opened, {}), evaluator.indices, replay)
            )
    return whole


def _assembled(problem: Problem, result: SolveResult, share: Share) -> Json:
    """The certificate that claims what the result does, or as much of it as its runs' share proves."""
    stated = statement(problem)
    resolution = GapScale.of(problem.study.settings, result.before.terms if result.before else {}).resolution
    claim: Json = {
        "study": ascii(Path(problem.study.name).name)[1:-1][-200:],
        "problem_sha256": checksum(stated),
        "status": "infeasible",
        "lower_bound": None,
        "resolution": min(resolution, checker.LARGEST_RESOLUTION * min(problem.weights.values())),
    }
    point = None
    if share.failure is not None:
        raise Invalid(share.failure)
    if share.bound < math.inf:
        objective = result.true_objective if share.points else None
        bound = min(each for each in (share.bound, result.proof.lower_bound, objective) if each is not None)
        claim |= {"status": "bounded", "lower_bound": bound}
        if objective is not None:
            sizes = sizes_of(problem, result.sizes).tolist()
            point = {"objective": objective, "sizes": sizes, "open": share.opened, "steps": share.points}
            is_closed = objective - bound < checker.allowed_gap(stated, claim, objective)
            claim["status"] = "optimal" if is_closed and result.proof.status == "optimal" else "bounded"
    claim["assumed"] = [share.assumed.get(index, []) for index in range(problem.study.steps)]
    return {"format": FORMAT, "problem": stated, "claim": claim, "point": point, "tree": {"parts": share.parts}}


def _checked(certificate: Json) -> tuple[bytes, checker.Verification]:
    """The content of a certificate's file, and what the checker finds on reading it."""
    content = json.dumps(certificate, separators=(",", ":")).encode()
    if len(content) > MOST_BYTES:
        raise Invalid(f"it would be larger than {MOST_BYTES // 2**20} MiB")
    return content, checker.verify(json.loads(content))


def _bound_of_whole(certificate: Json) -> float:
    """The bound that the checker finds for a whole tree, whatever is claimed.

    It can lie under the bounds of the shares, since each of those was found on the share's own assumed ranges. The
    checker's minima are not exact, so on the narrower ranges of the whole they may come out a little lower.
    """
    topologies, parts = radial_topologies(certificate["problem"]), certificate["tree"]["parts"]
    bound = checker.rigorously(lambda: float(checker.least_bound(checker.domains(certificate), topologies, parts)))
    return math.nextafter(bound, -math.inf)


def _notes(result: SolveResult, written: CertificateFile, has_point: bool) -> list[str]:
    """Write the notes on where a certificate claims less than its result."""
    proof = result.proof
    notes = []
    bounds = [np.inf if each.lower_bound is None else each.lower_bound for each in (written, proof)]
    if written.status != proof.status or bounds[0] < bounds[1] - 2 * _NEAR * abs(bounds[1]):
        claim = (
            "infeasible"
            if written.lower_bound is None
            else f"{written.status}, with the bound {written.lower_bound:.7g}"
        )
        notes.append(f"The certificate's claim is not this result's, but only what the checker confirms: {claim}.")
    if result.status == "solved" and result.feasible and not has_point:
        notes.append("The certificate leaves out the decision, since the checker cannot show its power flow to exist.")
    if len(result.closings) > 1:
        notes.append(
            "The certificate covers the first closing. For a later one, list those before it in switches.close."
        )
    return notes


def with_certificate(problem: Problem, result: SolveResult, runs: list[Run], path: Path) -> SolveResult:
    """Write a certificate if the checker accepts it as a whole, and name it in the result; or else say why not."""
    try:
        share = share_of_steps(runs)
        content, found = _checked(_assembled(problem, result, share))
        if not found.valid and share.bound < math.inf:
            share = replace(share, bound=_bound_of_whole(json.loads(content)))
            content, found = _checked(_assembled(problem, result, share))
        if not found.valid:
            raise Invalid(found.summary.removeprefix("Not valid: ").rstrip("."))
        content = gzip.compress(content, mtime=0) if path.suffix == ".gz" else content
        write_atomically(path, content)
    except (Invalid, InputError) as cause:
        return result.model_copy(update={"notes": [f"No certificate was written: {cause}.", *result.notes]})
    sha256 = hashlib.sha256(content).hexdigest()
    written = CertificateFile(file=str(path), sha256=sha256, status=found.status, lower_bound=found.lower_bound)
    return result.model_copy(
        update={"certificate": written, "notes": [*_notes(result, written, found.objective is not None), *result.notes]}
    )
