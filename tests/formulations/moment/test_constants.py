"""The constants of the cuts bound their ratios on a fine grid, and not by much more than they must."""

import numpy as np
import pytest
from lifts import evaluator_of
from random_feeders import random_study

from sdpflow.formulations.moment.angles import angle_constant
from sdpflow.formulations.moment.laws import AnchoredLaws, Laws, port_laws

PORTS = 300


def random_laws(rng):
    """Mixed exponents of either sign, volt-var hinges on half the ports, and anchors at ends and on corners too."""
    exponents = np.array([0.0, 1.0, 0.8, 3.0, -1.5, 4.2])
    coefficients = (rng.normal(size=(PORTS, 6)) + 1j * rng.normal(size=(PORTS, 6))) * (rng.random((PORTS, 6)) < 0.4)
    corners = np.sort(rng.uniform(0.9, 1.1, (PORTS, 2)), axis=1)
    gain = 20j * rng.random(PORTS) * (rng.random(PORTS) < 0.5)
    low, high = 1 - 10 ** rng.uniform(-3, -0.3, PORTS), 1 + 10 ** rng.uniform(-3, -0.3, PORTS)
    low[:20] = np.minimum(corners[:20, 0], 0.999)
    anchor = np.choose(rng.integers(0, 4, PORTS), [low, high, rng.uniform(low, high), rng.uniform(low, high)])
    return AnchoredLaws(Laws(coefficients, exponents, corners, np.stack([gain, -gain], axis=1)), low, high, anchor)


@pytest.mark.parametrize("seed", range(3))
def test_the_constants_hold_over_the_whole_range(seed):
    laws = random_laws(np.random.default_rng(seed))
    m = np.linspace(laws.low, laws.high, 1013)
    f, at_anchor, distance = laws.laws.power(m), laws.laws.power(laws.anchor), (m - laws.anchor) ** 2

    drift = np.abs(f - at_anchor * (m / laws.anchor) ** 2) ** 2 / m**2
    assert (drift <= laws.current_slopes.max(axis=0) ** 2 * distance + 1e-14).all()
    slope, intercept = laws.current_ceiling()
    assert (drift <= slope * m**2 + intercept + 1e-13).all()

    for part in ("real", "imag"):
        own = AnchoredLaws(getattr(laws.laws, part), laws.low, laws.high, laws.anchor)
        values = getattr(f, part)
        residual = values - getattr(at_anchor, part) - own.slope * (m**2 - laws.anchor**2)
        least, greatest = own.curvature()
        assert ((least * distance - 1e-13 <= residual) & (residual <= greatest * distance + 1e-13)).all()
        slope, least, greatest = own.band()
        assert ((least - 1e-13 <= values - slope * m**2) & (values - slope * m**2 <= greatest + 1e-13)).all()


def test_constant_power_has_its_closed_form():
    """|i − y* u| = |s| (m + m*) |m − m*| / (m E*), which is steepest at the lowest voltage."""
    laws = Laws(np.array([[3 + 4j]]), np.zeros(1), np.zeros((1, 0)), np.zeros((1, 0)))
    found = AnchoredLaws(laws, np.array([0.95]), np.array([1.05]), np.array([1.02])).current_slopes.max()
    assert 1 <= found / (5 * (0.95 + 1.02) / (0.95 * 1.02**2)) < 1.005


@pytest.mark.parametrize("seed", range(5))
def test_the_laws_are_those_of_the_power_flow(seed, tmp_path):
    evaluator = evaluator_of(random_study(seed, tmp_path))
    demand, step = evaluator.problem.demand, evaluator.steps[0]
    m = demand.nominal_voltage * np.linspace(0.9, 1.1, 21)[:, None]
    given = np.where(demand.device_phases.control == "fixed", step.idle, 0)
    impedance = step.coefficients @ (demand.exponents == 2) * m**2
    assert port_laws(demand, step).power(m) + impedance == pytest.approx(demand.law(step, m) - demand.to_ports @ given)


@pytest.mark.parametrize("least", [0.4, 0.95, 1.2])
@pytest.mark.parametrize("widest", [0.3, np.pi, 5.4])
def test_the_angle_constant_holds(least, widest):
    rho, phi = np.meshgrid(np.geomspace(least, 30, 400), np.linspace(1e-4, widest, 400))
    z = rho * np.exp(1j * phi) - 1
    assert (np.abs(phi - z.imag) <= angle_constant(np.array([least]), np.array([widest])) * np.abs(z) ** 2).all()
