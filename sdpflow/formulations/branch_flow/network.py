"""A problem's network as the blocks of the branch-flow SDP."""

import numpy as np

from sdpflow.formulations.blocks.derivation import two_ports
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.network.cache import cached
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.problem import Problem


def _matched_nodes(problem: Problem) -> np.ndarray:
    """The nodes whose angles the match terms need. Only a block's terminals have angles, so these must stay."""
    match = problem.matching
    if match is None:
        return np.zeros(0, np.intp)
    matched = match.near if match.far is None else np.concatenate([match.near, match.far])
    return np.unique(problem.grid.monitored.rows[matched].indices)


def _idle_flow(flow: PowerFlow) -> FlowSolution | None:
    """The power flow that gives an ungrounded section its zero-sequence currents, if one is needed and exists."""
    if not (flow.problem.grid.ungrounded_section >= 0).any():
        return None
    idle = flow.solve(flow.problem.demand.step(0))
    return idle if idle.converged else None


@cached
def sdp_network(flow: PowerFlow) -> TwoPorts:
    """The blocks hold the sources' voltages, so each step with other voltages has its own."""
    return two_ports(flow.problem, flow.flat, simplify=True, keep=_matched_nodes(flow.problem), idle=_idle_flow(flow))
