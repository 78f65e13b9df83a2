"""Nodes that inherit a program, are factorised, or are solved by workers: against enumeration in OpenDSS."""

import os
from dataclasses import replace

import numpy as np
import pytest
from lifts import evaluator_of

import sdpflow
from experiments import positions
from sdpflow.conic.solution import Start
from sdpflow.optimize import lookahead, position_branching
from sdpflow.optimize.anchoring import POSITION, anchored, root_box
from sdpflow.optimize.box import Variable
from sdpflow.optimize.branch_and_bound import BranchAndBound
from sdpflow.optimize.fixed_leaves import decision_at, factorised_bound
from sdpflow.optimize.node_solver import NodeSolver
from sdpflow.optimize.positions import moved_to
from sdpflow.optimize.proof_search import ProofSearch


@pytest.fixture
def enumerated(tmp_path):
    """A study with no device, its root box, all its settings, and what OpenDSS finds that each costs."""
    case = positions.random_case(2, tmp_path)
    evaluator, engine = evaluator_of(sdpflow.load(case.study, {"der": []})), positions.Engine(case)
    costs = np.array([engine.objective(setting, share=0.0) for setting in engine.settings])
    return evaluator, root_box(anchored(evaluator, evaluator.idle)), np.array(engine.settings), costs


def test_an_inherited_program_bounds_every_setting_of_its_box(enumerated):
    evaluator, root, settings, costs = enumerated
    solver = NodeSolver(evaluator, "auto", costs.min())
    program = solver.program(anchored(evaluator, evaluator.idle), root, None)
    solution = program.solve()
    whole, parent = solver.findings(program, solution)
    parent = replace(parent, start=Start(solution.x, solution.y))
    gains = []
    for number, ends in enumerate(root.of(POSITION)):
        for box in root.split(Variable(POSITION, number), ends.mean()):
            child = solver.inherited_program(program.built, parent, box, 2 * costs.min())
            bound, found = solver.findings(child, child.solve())
            inside = (np.clip(settings, *box.of(POSITION).T) == settings).all(axis=1)
            prices = list(found.positions.values())
            penalties = sum(each.penalties[settings[inside, k] - each.first] for k, each in enumerate(prices))
            assert (costs[inside] >= (bound.value + penalties) * (1 - 1e-7)).all()
            gains.append(bound.value / whole.value - 1)
    assert max(gains) > 1e-2


def test_one_factorisation_bounds_only_the_setting_that_a_box_fixes(enumerated):
    evaluator, root, settings, costs = enumerated
    best, second = np.argsort(costs)[:2]
    decisions = [evaluator.at((moved_to(evaluator.problem, settings[k]),)).idle for k in (best, second)]
    box = root.with_ranges(POSITION, np.stack([settings[second]] * 2, axis=1))
    assert decision_at(root, decisions) is None
    assert decision_at(box, decisions) is decisions[1]
    bound = factorised_bound(evaluator, decisions[1], box, np.inf, with_multipliers=False)
    assert bound.value == pytest.approx(costs[second], rel=1e-6)
    wider = box.with_ranges("m", box.of("m") * [0.9, 1.0])
    assert factorised_bound(evaluator, decisions[1], wider, np.inf, with_multipliers=False).value == -np.inf


def test_a_proof_with_splits_taken_back_is_certified(tmp_path, monkeypatch):
    taken_back, take_back = [], BranchAndBound.take_back
    monkeypatch.setattr(position_branching, "_WORTH_KEEPING", 2.0)
    monkeypatch.setattr(BranchAndBound, "take_back", lambda *given: taken_back.append(take_back(*given)))
    case = positions.random_case(18, tmp_path)
    result = sdpflow.solve(case.study, certificate=tmp_path / "proof.json")
    assert taken_back
    assert result.proof.status == sdpflow.verify(tmp_path / "proof.json").status == "optimal"
    assert not positions.false_claims(result, positions.Engine(case).enumerated())


def dying(solve):
    os._exit(1)


def test_workers_change_nothing_even_if_they_die(tmp_path, monkeypatch):
    study = positions.random_case(18, tmp_path).study
    from_workers, solved = [], lookahead.Lookahead.solved

    def watched(self, task):
        from_workers.append(task.key in self._started)
        return solved(self, task)

    def outcome(jobs):
        result = sdpflow.solve(study, jobs=jobs)
        return result.proof, result.dispatch, result.taps, result.capacitors

    monkeypatch.setattr(lookahead.Lookahead, "solved", watched)
    alone = outcome(1)
    assert not any(from_workers)
    assert outcome(3) == alone
    assert any(from_workers)
    monkeypatch.setattr(lookahead, "_unheard", dying)
    assert outcome(2) == alone


def test_an_interrupt_among_workers_keeps_the_best_decision(tmp_path, monkeypatch):
    solved = ProofSearch._solved

    def interrupted(self, node):
        if self.tree.nodes_solved == 2:
            raise KeyboardInterrupt
        return solved(self, node)

    monkeypatch.setattr(ProofSearch, "_solved", interrupted)
    result = sdpflow.solve(positions.random_case(18, tmp_path).study, jobs=2)
    assert (result.feasible, result.proof.status) == (True, "bounded")
    assert any("interrupted" in note for note in result.notes)
