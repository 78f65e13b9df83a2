"""HiGHS, which takes no quadratic cost beside integers: outer approximation by a sequence of linear programs.

Each square is bounded below by tangents, so every program's bound is a true one. Tangents are added where the last
point undercuts its squares: first for the continuous relaxation, then with the integers, until the gap closes.
"""

import time
from collections.abc import Callable

import highspy
import numpy as np
import scipy.sparse as sp

from sdpflow.conic.mixed_integer import ALWAYS, MixedAnswer, MixedForm, SearchLimits, watch

_Status = highspy.HighsModelStatus
_NOTHING_LEFT = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible, _Status.kObjectiveBound)
_RELAXED_ROUNDS = 30
"""The most rounds of tangents before the integers come in. They are cheap, and usually end long before this."""
_TANGENT_RATIO = 1.25
"""Neighbouring first tangents touch at values in this ratio.

They then miss a square by about 1 %; HiGHS adds none within a search.
"""
_LEAST_INDICATOR = 1e-3
"""This keeps the point of a tangent, r / y, finite where the indicator y is near 0."""
_UNDERCUT = 1e-5
"""A tangent must gain at least this, which is ten times the solver's feasibility tolerance."""


class _Master:
    """The linear program in [x; t], where each t stands for a square."""

    def __init__(self, form: MixedForm, seconds: float, tick: Callable[[], None]) -> None:
        self.form = form
        self.tick = tick
        self.deadline = time.monotonic() + seconds
        self.size = len(form.lower)
        squares = len(form.squared)
        self.highs = highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.HandleUserInterrupt = True
        highs.addVars(self.size, form.lower, form.upper)
        highs.addVars(squares, np.zeros(squares), np.full(squares, np.inf))
        highs.changeColsCost(squares, self.size + np.arange(squares, dtype=np.int32), np.ones(squares))
        highs.changeObjectiveOffset(form.offset)
        self.add(form.A, form.row_lower, form.row_upper)
        self.add(*form.first_tangents(_TANGENT_RATIO))

    def add(self, A: sp.csr_array, lower: np.ndarray, upper: np.ndarray | None = None) -> None:
        upper = np.full(len(lower), np.inf) if upper is None else upper
        self.highs.addRows(len(lower), lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)

    def run(self) -> tuple[highspy.HighsModelStatus, np.ndarray | None]:
        self.highs.setOptionValue("time_limit", max(self.deadline - time.monotonic(), 0.0))
        watch(self.highs.run, self.highs.cancelSolve, self.tick)
        found = self.highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        return self.highs.getModelStatus(), np.array(self.highs.getSolution().col_value) if found else None

    def cut(self, point: np.ndarray) -> float:
        """Add the tangents that `point` breaks, and return by how much it does in all."""
        form = self.form
        share = np.where(form.indicators == ALWAYS, 1.0, np.maximum(point[form.indicators], _LEAST_INDICATOR))
        at = point[form.squared] / share
        undercut = at**2 * share - point[self.size :]
        which = np.flatnonzero(undercut > _UNDERCUT)
        self.add(*form.tangents(which, at[which]))
        return float(undercut[which].sum())


def _cut_relaxation(master: _Master, gap: float) -> float:
    """Add tangents until they cost the continuous relaxation only a tenth of the gap. Returns its bound."""
    bound = 0.0
    for _ in range(_RELAXED_ROUNDS):
        status, point = master.run()
        if status != _Status.kOptimal or point is None:
            break
        bound = master.highs.getInfo().objective_function_value
        if master.cut(point) <= 0.1 * gap * bound:
            break
    return bound


def solve(form: MixedForm, limits: SearchLimits) -> MixedAnswer:
    """Solve with HiGHS by outer approximation. Half of the gap goes to each search, and half to the tangents."""
    master = _Master(form, limits.seconds, limits.tick)
    highs = master.highs
    bound = _cut_relaxation(master, limits.gap)

    integers = np.flatnonzero(form.integer).astype(np.int32)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    highs.setOptionValue("mip_rel_gap", limits.gap / 2)
    highs.setOptionValue("mip_improving_solution_save", True)
    best = None
    cost = np.inf
    nodes = 0
    while True:
        cutoff = min(limits.cutoff, cost * (1 - limits.gap / 2))
        highs.setOptionValue("objective_bound", cutoff)
        status, point = master.run()
        info = highs.getInfo()
        word = highs.modelStatusToString(status)
        nodes += max(info.mip_node_count, 0)
        if status in _NOTHING_LEFT:
            return MixedAnswer("finished", word, best, cutoff, nodes)
        if len(integers):
            bound = max(bound, min(info.mip_dual_bound, cutoff))
        elif status == _Status.kOptimal:
            bound = max(bound, info.objective_function_value)
        if point is not None and form.objective(point) < cost:
            best = point[: master.size]
            cost = form.objective(point)
        if status != _Status.kOptimal or point is None:
            return MixedAnswer("timed out" if status == _Status.kTimeLimit else "failed", word, best, bound, nodes)
        earlier = [np.array(saved.col_value) for saved in highs.getSavedMipSolutions()]
        if bound >= min(limits.cutoff, cost * (1 - limits.gap)) or not master.cut(point):
            return MixedAnswer("finished", word, best, bound, nodes)
        for saved in earlier[:-1]:
            master.cut(saved)
