"""What all the steps and models of one problem share."""

import copy
from functools import cached_property

from sdpflow.evaluation.replay import Replay
from sdpflow.formulations.branch_currents import Loading
from sdpflow.formulations.limits import bands
from sdpflow.formulations.view import Band
from sdpflow.network.cache import Cache
from sdpflow.powerflow.enclosure import Enclosure
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.study.decision import AS_STUDIED, Configuration
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem, configured

_KEPT_NODES = 20_000
"""Searches and controls come back to where they have been, so networks with so many nodes together are kept."""
_MOST_KEPT = 256


class ProblemCache:
    """One problem with its power flow, factorised once. Formulations keep what they derive on that power flow."""

    def __init__(self, problem: Problem, *, figures_only: bool = False) -> None:
        """With `figures_only`, results leave out what they would list for each node and line, as a sweep wants."""
        self.figures_only = figures_only
        self.latest_idle: dict[tuple[int, ...], Replay] = {}
        """The idle replay that was last made, by its steps. Each model of a comparison asks for the same one."""
        self.chosen_topology: dict[tuple[int, ...], Configuration] = {}
        """The topology that the SDP chose for some steps. The other models of a comparison dispatch in it."""
        self.problem = problem
        self.cache = Cache()
        self.flow = PowerFlow(problem)
        self.enclosure = Enclosure(problem)
        self.limits: list[Band] = bands(problem)
        self._variants: dict[Configuration, ProblemCache] = {}

    def at(self, step: Step) -> "ProblemCache":
        """The cache of `problem.at(step)`, which shares all that does not depend on the sources' voltages."""
        flow = self.flow.at(step)
        if flow is self.flow:
            return self
        cache = copy.copy(self)
        cache.problem = flow.problem
        cache.flow = flow
        return cache

    def configured(self, configuration: Configuration) -> "ProblemCache":
        """The cache of the same study in another configuration. Ask that of the study's own problem."""
        if configuration in (AS_STUDIED, self.problem.configuration):
            return self
        assert self.problem.configuration == AS_STUDIED
        variant = self._variants.pop(configuration, None)
        if variant is None:
            variant = ProblemCache(configured(self.problem, configuration), figures_only=self.figures_only)
        self._variants[configuration] = variant  # the most recently used comes last
        if len(self._variants) > min(max(_KEPT_NODES // len(self.problem.grid.nodes), 2), _MOST_KEPT):
            del self._variants[next(iter(self._variants))]
        return variant

    @cached_property
    def loading(self) -> Loading:
        return Loading(self.problem)
