"""On small seeded networks the plan is the best of all trees, taps and curves, by a LinDistFlow written here."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pytest

import sdpflow
from sdpflow.network.feeder import Feeder
from sdpflow.study.study import Settings, Study

TAPS = range(-16, 17)
ONE_BY_ONE, ALL_AT_ONCE = 200, 0
ROUTES = pytest.mark.parametrize(
    ("solver", "enumerate_up_to"), list(itertools.product(["scip", "highs"], [ONE_BY_ONE, ALL_AT_ONCE]))
)


@dataclass
class Net:
    """In per unit of 1 kV and 1000 kVA, so that ohms are per unit too. Bus 0 is the source."""

    size: int
    lines: dict[tuple[int, int], complex]
    loads: np.ndarray
    """(samples, buses)"""
    zips: np.ndarray
    """(buses, 3): the shares of constant power, current and impedance."""
    ties: list = field(default_factory=list)
    regulator: tuple[int, int] | None = None
    control: str = "remote"
    v_ref: float = 1.0
    pv_bus: int = 1
    pv: float = 0.0
    pv_kvar: float = 0.0
    sun: np.ndarray | None = None
    limits: tuple[float, float] = (0.95, 1.05)

    def study(self, **reconfiguration):
        lines = [
            {"name": f"{i}_{j}", "buses": [i, j], "nodes": [[1], [1]], "r_ohm": [[z.real]], "x_ohm": [[z.imag]]}
            | {"enabled": (i, j) not in self.ties}
            for (i, j), z in self.lines.items()
        ]
        loads = [
            {"name": bus, "bus": bus, "ports": [[1, 0]], "kv": 1, "kw": 1e3 * s.real, "kvar": 1e3 * s.imag}
            | dict.fromkeys(("p_law", "q_law"), tuple(zip(self.zips[bus], range(3), strict=True)))
            for bus, s in enumerate(self.loads[0])
            if s
        ]
        feeder = {
            "name": "net",
            "buses": [{"name": bus, "kv_ln": 1} for bus in range(self.size)],
            "sources": [{"bus": 0, "nodes": [1], "kv_ln": 1, "angles_deg": [0]}],
            "lines": lines,
            "loads": loads,
        }
        pv = {"name": "pv", "bus": self.pv_bus, "kw": 1e3 * self.pv, "profile": "sun"}
        settings = {
            "format": 1,
            "feeder": "net",
            "options": {"proof_solves": 0},
            "limits": dict(zip(("v_min", "v_max"), self.limits, strict=True)),
            "dg": [pv | ({"control": "watt-var", "kvar": 1e3 * self.pv_kvar} if self.pv_kvar else {})],
            "horizon": {"profiles": "day.csv", "loads": {load["name"]: str(load["name"]) for load in loads}},
            "reconfiguration": {"switches": "all", "mip_gap": 1e-6, "refine": False} | reconfiguration,
        }
        if self.regulator:
            windings = [{"bus": bus, "coils": [[1, 0]], "kv": 1} for bus in self.regulator]
            feeder["transformers"] = [{"name": "reg", "kva": 1000, "x_pct": [0], "windings": windings}]
            settings["regulator"] = [{"name": "reg", "control": self.control, "v_ref": self.v_ref}]
        profiles = {str(bus): (s / s[0]).real for bus, s in enumerate(self.loads.T) if s[0]}
        profiles["sun"] = np.ones(len(self.loads)) if self.sun is None else self.sun
        return Study("net", Settings.parse(settings, "net"), Feeder.parse(feeder, "net"), profiles)

    def trees(self):
        """Each as its open lines."""
        for opened in itertools.combinations(self.lines, len(self.lines) + bool(self.regulator) - self.size + 1):
            edges = [edge for edge in self.lines if edge not in opened] + [self.regulator] * bool(self.regulator)
            reached = {0}
            for _ in edges:
                reached |= {end for edge in edges if reached & set(edge) for end in edge}
            if len(reached) == self.size:
                yield opened

    def flow(self, opened, sample, ratio, curve):
        """Voltages and loss from Singh et al.'s (2), (4), (5) and (9). With no ratio, the secondary is held."""
        edges = [edge for edge in self.lines if edge not in opened] + [self.regulator] * bool(self.regulator)
        z, n = np.array([self.lines.get(edge, 0j) for edge in edges]), self.size
        incidence = np.array([np.eye(n)[i] - np.eye(n)[j] for i, j in edges])
        slope = self.loads[sample] * (self.zips @ [0, 1, 2])
        injection = slope - self.loads[sample]
        sun = 1.0 if self.sun is None else self.sun[sample]
        injection[self.pv_bus] += self.pv * sun - 1j * self.pv_kvar * np.interp(sun, curve, [0, 1])
        law, right, none = incidence.copy(), np.zeros(n - 1), np.zeros((n - 1, n - 1))
        if self.regulator:
            law[-1, self.regulator[0]], right[-1] = (0, -self.v_ref) if ratio is None else (ratio, 0)
        matrix = np.block(
            [
                [np.eye(n)[:1], none[:1], none[:1]],
                [law, -np.diag(z.real), -np.diag(z.imag)],
                [np.diag(slope.real)[1:], incidence.T[1:], none],
                [np.diag(slope.imag)[1:], none, incidence.T[1:]],
            ]
        )
        solution = np.linalg.solve(matrix, np.r_[1, right, injection.real[1:], injection.imag[1:]])
        v, P, Q = np.split(solution, [n, 2 * n - 1])
        return v, z.real @ (P**2 + Q**2)

    def local_flow(self, opened, sample, curve):
        """Their (22), region by region."""
        low, high = (self.v_ref - 0.008) / 1.1, (self.v_ref + 0.008) / 0.9
        for ratio, least, most in ((None, low, high), (1.1, 0, low), (0.9, high, 2)):
            v, loss = self.flow(opened, sample, ratio, curve)
            if least <= v[self.regulator[0]] <= most:
                return v, loss
        raise AssertionError("no region fits")

    def loss_kw(self, opened, tap=0, curve=(0.8, 1.0), slack=0.0):
        flows = [
            self.local_flow(opened, sample, curve)
            if self.control == "local"
            else self.flow(opened, sample, 1 + 0.00625 * tap, curve)
            for sample in range(len(self.loads))
        ]
        v = np.array([v[1:] for v, _ in flows])
        within = self.limits[0] - slack <= v.min() and v.max() <= self.limits[1] + slack
        return 1e3 * np.mean([loss for _, loss in flows]) if within else np.inf


def seeded(seed, *, samples=2, spare=2, **changes):
    """A random tree behind a line and a regulator, with `spare` ties."""
    random, size = np.random.default_rng(seed), 8
    edges = [(0, 1), (2, 3), *((int(random.integers(2, bus)), bus) for bus in range(4, size))]
    pairs = [pair for pair in itertools.combinations(range(changes.pop("ties_from", 2), size), 2) if pair not in edges]
    ties = [pair for pair in map(tuple, random.permutation(pairs).tolist()) if pair != (1, 2)][:spare]
    lines = {edge: complex(*random.uniform(0.01, 0.05, 2)) for edge in edges + ties}
    loads = (
        random.uniform(0.05, 0.2, (samples, size)) * (1 + 1j * random.uniform(0.1, 0.6, size)) * (np.arange(size) > 2)
    )
    values = {"regulator": (1, 2), "pv_bus": size - 1, "pv": random.uniform(0.1, 0.6), "limits": (0.95, 1.03)}
    return Net(size, lines, loads, random.dirichlet(np.ones(3), size), ties, **values | changes)


def opened(period):
    return tuple(tuple(map(int, name.split("_"))) for name in period.open)


@ROUTES
@pytest.mark.parametrize("seed", range(5))
def test_the_plan_is_the_best_of_all_trees_and_taps(seed, solver, enumerate_up_to):
    net = seeded(seed, ties_from=seed % 3)  # with 0 and 1, loops run through the regulator
    least = min(net.loss_kw(tree, tap) for tree in net.trees() for tap in TAPS)
    (period,) = sdpflow.reconfigure(net.study(enumerate_up_to=enumerate_up_to), solver).periods
    assert opened(period) in set(net.trees())
    assert period.estimated_loss_kw == pytest.approx(least, rel=1e-5)
    assert net.loss_kw(opened(period), period.taps[0].tap) == pytest.approx(least, rel=1e-5)
    assert period.bound_kw <= least * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_screening_hundreds_of_trees_finds_the_best(seed):
    net = seeded(seed, spare=7, regulator=None, limits=(0.93, 1.03))
    net.lines[1, 2] = 0.01 + 0.01j
    result = sdpflow.reconfigure(net.study())
    assert result.solver.settings["method"] == "every topology screened"
    assert result.periods[0].estimated_loss_kw == pytest.approx(min(map(net.loss_kw, net.trees())), rel=1e-9)
    assert result.mip_gap == 0


@ROUTES
@pytest.mark.parametrize(("v_ref", "tap"), [(1.01, None), (1.1, 16), (0.86, -16)])
def test_a_local_regulator_holds_its_voltage_until_the_taps_run_out(v_ref, tap, solver, enumerate_up_to):
    net = seeded(7, control="local", v_ref=v_ref, limits=(0.8, 1.15))
    (period,) = sdpflow.reconfigure(net.study(enumerate_up_to=enumerate_up_to), solver).periods
    assert period.estimated_loss_kw == pytest.approx(min(map(net.loss_kw, net.trees())), rel=1e-5)
    assert period.taps[0].tap == tap if tap else abs(period.taps[0].tap) < 16


@ROUTES
def test_a_ring_that_its_generator_could_feed_stays_connected(solver, enumerate_up_to):
    """Closing the ring and opening both of its ties has the right number of lines, and the least loss."""
    lines = {(0, 1): 0.01, (1, 2): 0.02, (2, 3): 0.03, (3, 4): 0.03, (2, 4): 0.04, (1, 4): 0.05}
    loads = np.array([[0, 0.1, 0.2, 0.2, 0.2]], complex)
    net = Net(5, lines, loads, np.tile([1.0, 0, 0], (5, 1)), [(2, 4), (1, 4)], pv_bus=3, pv=0.6)
    (period,) = sdpflow.reconfigure(net.study(enumerate_up_to=enumerate_up_to), solver).periods
    assert opened(period) in set(net.trees())
    assert period.estimated_loss_kw == pytest.approx(min(map(net.loss_kw, net.trees())), rel=1e-6)


def sunny(seed):
    """Every tree has overvoltage at some output unless the inverter absorbs more than the standard's least."""
    lines = {(0, 1): 0.02 + 0.04j, (1, 2): 0.03 + 0.04j, (2, 3): 0.03 + 0.03j, (1, 3): 0.055 + 0.08j}
    random = np.random.default_rng(seed)
    loads = random.uniform(0.01, 0.05, (9, 4)) * (1 + 0.3j) * (np.arange(4) > 0)
    sun = random.permutation([0.2, 0.45, 0.55, *random.uniform(0.6, 0.95, 5), 1.0])
    values = {"pv_bus": 3, "pv": 1.0, "pv_kvar": 0.44, "sun": sun, "limits": (0.95, 1.035)}
    return Net(4, lines, loads, np.tile([0.6, 0.2, 0.2], (4, 1)), [(1, 3)], **values)


@ROUTES
@pytest.mark.parametrize("seed", range(2))
def test_the_designed_curve_is_what_the_program_absorbs_and_no_other_is_better(seed, solver, enumerate_up_to):
    net = sunny(seed)
    (period,) = sdpflow.reconfigure(net.study(enumerate_up_to=enumerate_up_to), solver).periods
    (curve,) = period.curves
    assert 400 <= curve.p1_kw <= 800
    assert curve.p1_kw + 100 - 1e-9 <= curve.p2_kw <= 1000
    assert curve.sample_kw == pytest.approx(1e3 * net.sun)
    direct = np.interp(curve.sample_kw, [curve.p1_kw, curve.p2_kw], [0, -440])
    assert curve.sample_kvar == pytest.approx(direct, abs=1e-3)

    assert min(net.loss_kw(tree) for tree in net.trees()) == np.inf
    own = net.loss_kw(opened(period), curve=curve.watt_var, slack=1e-6)
    assert period.estimated_loss_kw == pytest.approx(own, rel=1e-6)
    grid = [(p1, p2) for p1 in np.linspace(0.4, 0.8, 9) for p2 in np.linspace(p1 + 0.1, 1, 6)]
    others = min(net.loss_kw(tree, curve=points) for tree in net.trees() for points in grid)
    assert own <= others * (1 + 1e-5) < np.inf


@pytest.mark.parametrize(("solver", "enumerate_up_to"), [("scip", ALL_AT_ONCE), ("highs", ONE_BY_ONE)])
def test_an_infeasible_period_is_reported_and_the_others_are_kept(solver, enumerate_up_to):
    net = seeded(3, samples=3, spare=1)
    net.loads[1] *= 6
    study = net.study(period_starts_h=[0, 1, 2], enumerate_up_to=enumerate_up_to)
    result = sdpflow.reconfigure(study, solver)
    assert [period.status for period in result.periods] == ["solved", "infeasible", "solved"]
    assert (result.status, result.feasible) == ("infeasible", False)
    assert "Infeasible: period 2" in result.summary
    assert result.energy_loss_kwh == pytest.approx(result.periods[0].loss_kw + result.periods[2].loss_kw)
    with pytest.raises(sdpflow.InputError, match="period 2 has no plan"):
        result.study_for(2)
    net.loads = net.loads[1:2]
    assert min(net.loss_kw(tree, tap) for tree in net.trees() for tap in TAPS) == np.inf


@pytest.mark.parametrize("enumerate_up_to", [ONE_BY_ONE, ALL_AT_ONCE])
def test_a_solver_through_cvxpy_agrees(enumerate_up_to):
    net = seeded(1)
    result = sdpflow.reconfigure(net.study(enumerate_up_to=enumerate_up_to, mip_gap=1e-4), "cvxpy:scip")
    least = min(net.loss_kw(tree, tap) for tree in net.trees() for tap in TAPS)
    assert result.periods[0].estimated_loss_kw == pytest.approx(least, rel=1e-4)
    assert result.mip_gap <= 1e-4


def test_a_local_regulator_in_the_replay_moves_only_when_out_of_band():
    """One line, a regulator and a constant-power load have a closed form."""
    z, demand = 0.05 + 0.05j, np.array([0.2, 0.22, 0.9, 0.88, 0.3, 0.32])
    loads = np.outer(demand, [0, 0, 1 + 0j])
    net = Net(3, {(0, 1): z}, loads, np.tile([1.0, 0, 0], (3, 1)), regulator=(1, 2), control="local", limits=(0.9, 1.1))
    (period,) = sdpflow.reconfigure(net.study()).periods
    half = 0.5 - z.real * demand
    primary = np.sqrt(half + np.sqrt(half**2 - abs(z * demand) ** 2))
    tap, taps = round((1 / primary[0] - 1) / 0.00625), []
    for v in primary:
        while abs(error := v * (1 + 0.00625 * tap) - 1) > 0.008:
            tap -= int(np.sign(error))
        taps.append(tap)
    assert (period.taps[0].lowest, period.taps[0].highest) == (min(taps), max(taps))
    assert period.taps[0].operations == np.abs(np.diff(taps)).sum() > 0
    assert period.step_v_max_pu == pytest.approx(np.maximum(primary * (1 + 0.00625 * np.array(taps)), 1))
    assert period.step_loss_kw == pytest.approx(1e3 * z.real * (demand / primary) ** 2)


def ac_flow(net, opened, tap):
    """The mean loss in kW and the extreme voltages, by a backward-forward sweep written here."""
    edges = [edge for edge in net.lines if edge not in opened] + [net.regulator] * bool(net.regulator)
    z = np.array([net.lines.get(edge, 0j) for edge in edges])
    incidence = np.array([np.eye(net.size)[i] - np.eye(net.size)[j] for i, j in edges])
    if net.regulator:
        incidence[-1, net.regulator[0]] *= 1 + 0.00625 * tap
    inverse = np.linalg.inv(incidence[:, 1:])
    V = np.ones(net.loads.shape, complex)
    for _ in range(60):
        drawn = net.loads * (np.abs(V)[..., None] ** np.arange(3) * net.zips).sum(axis=-1)
        drawn[:, net.pv_bus] -= net.pv
        I = -(drawn / V).conj()[:, 1:] @ inverse
        V[:, 1:] = (z * I - incidence[:, 0]) @ inverse.T
    return 1e3 * np.mean(np.abs(I) ** 2 @ z.real), np.abs(V[:, 1:]).min(), np.abs(V[:, 1:]).max()


def least_ac_loss(net, taps):
    flows = [ac_flow(net, tree, tap) for tree in net.trees() for tap in taps]
    return min((loss for loss, low, high in flows if net.limits[0] <= low and high <= net.limits[1]), default=None)


def just_meeting(net, side, taps):
    """Set one voltage limit so that only the few best plans for it meet it."""
    extremes = np.array([ac_flow(net, tree, tap)[1:] for tree in net.trees() for tap in taps])
    if side == "v_min":
        net.limits = (np.sort(extremes[extremes[:, 1] <= 1.05, 0])[-3] - 1e-5, 1.05)
    else:
        net.limits = (0.9, np.sort(extremes[extremes[:, 0] >= 0.9, 1])[2] + 1e-5)


@pytest.mark.parametrize("side", ["v_min", "v_max"])
@pytest.mark.parametrize(("seed", "spare", "enumerate_up_to"), [(0, 3, None), (1, 3, 0), (2, 6, None), (3, 6, None)])
def test_the_plan_is_the_tree_of_least_ac_loss_within_the_ac_limits(seed, spare, enumerate_up_to, side):
    net = seeded(seed, spare=spare, regulator=None, pv=0.3 if side == "v_min" else 1.5)
    net.lines[1, 2] = 0.01 + 0.01j
    just_meeting(net, side, [0])
    result = sdpflow.reconfigure(net.study(refine=True, enumerate_up_to=enumerate_up_to))
    assert result.feasible
    assert result.loss_kw == pytest.approx(least_ac_loss(net, [0]), rel=1e-8)
    assert "linear model's" in result.summary


@pytest.mark.parametrize("side", ["v_min", "v_max"])
@pytest.mark.parametrize("seed", range(3))
def test_taps_are_ranked_and_repaired_too(seed, side):
    net = seeded(seed, spare=1)
    just_meeting(net, side, TAPS)
    (period,) = sdpflow.reconfigure(net.study(refine=True)).periods
    assert period.feasible
    assert period.loss_kw == pytest.approx(least_ac_loss(net, TAPS), rel=1e-8)
    own_estimate = net.loss_kw(opened(period), period.taps[0].tap, slack=np.inf)
    assert period.estimated_loss_kw == pytest.approx(own_estimate, rel=1e-5)
