"""What all the steps and models of one problem share."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sdpflow.formulations.blocks.derivation import two_ports
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.formulations.branch_currents import Loading
from sdpflow.formulations.limits import bands
from sdpflow.formulations.linear.linearisation import Linearisation
from sdpflow.powerflow.enclosure import Enclosure
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

if TYPE_CHECKING:
    from sdpflow.evaluation.evaluator import Replay


class ModelCache:
    """One problem with its factorisations and reductions, each made once."""

    def __init__(self, problem: Problem, keep: np.ndarray | None = None, *, figures_only: bool = False) -> None:
        """The SDP folds none of the nodes in `keep` away.

        With `figures_only`, results leave out what they would list for each node and line, which a sweep never uses.
        """
        self.figures_only = figures_only
        self.latest_idle: dict[tuple[int, ...], Replay] = {}
        """The idle replay that was last made, by its steps. Each model of a comparison asks for the same one."""
        self.problem = problem
        self.flow = PowerFlow(problem)
        self.enclosure = Enclosure(problem)
        self.limits = bands(problem)
        self._keep = np.zeros(0, np.intp) if keep is None else keep

    def at(self, step: Step) -> "ModelCache":
        """The cache of `problem.at(step)`. Blocks hold the sources' voltages, so they are not shared."""
        flow = self.flow.at(step)
        if flow is self.flow:
            return self
        cache = copy.copy(self)
        cache.problem = flow.problem
        cache.flow = flow
        for stale in ("sdp_network", "flat_model"):
            vars(cache).pop(stale, None)
        return cache

    @cached_property
    def sdp_network(self) -> TwoPorts:
        """The network as the SDP's blocks."""
        return two_ports(self.problem, self.flow.flat, simplify=True, keep=self._kept_nodes(), idle=self._idle_flow())

    @cached_property
    def flat_model(self) -> Linearisation:
        """LinDist3Flow about the voltages with no load."""
        return Linearisation(two_ports(self.problem, self.flow.flat, simplify=False), self.flow.flat, flat=True)

    @cached_property
    def loading(self) -> Loading:
        return Loading(self.problem)

    def _kept_nodes(self) -> np.ndarray:
        """The match terms need the angles of their buses, which only a block's terminals have."""
        match = self.problem.matching
        if match is None:
            return self._keep
        matched = match.near if match.far is None else np.concatenate([match.near, match.far])
        return np.union1d(self._keep, self.problem.grid.monitored.rows[matched].indices)

    def _idle_flow(self) -> FlowSolution | None:
        """The power flow that gives an ungrounded section its zero-sequence currents, if one is needed and exists."""
        if not (self.problem.grid.ungrounded_section >= 0).any():
            return None
        idle = self.flow.solve(self.problem.demand.step(0))
        return idle if idle.converged else None
