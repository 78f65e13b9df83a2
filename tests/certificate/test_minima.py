"""The checker's minima against dense linear algebra and sampling: never above the truth, and close to it."""

import numpy as np
import pytest
from flint import acb, arb, ctx, fmpq

from sdpflow.checker import minima
from sdpflow.checker.circuit import Law
from sdpflow.checker.forms import Linear, least, matrix_of, penalty, product, total


@pytest.fixture(autouse=True)
def digits():
    with ctx.workprec(768):
        yield


def _form_at(form, u, S):
    """H by its definition, for a port with the voltage u that draws the power S."""
    i = np.conj(S / u)
    linear = np.conj(form[0] + 1j * form[1]) * u * np.conj(i) + np.conj(form[4] + 1j * form[5]) * u
    return linear.real + form[2] * abs(u) ** 2 + form[3] * abs(i) ** 2


def _circle(count):
    return np.exp(2j * np.pi * np.arange(count) / count)


@pytest.mark.parametrize("seed", range(5))
def test_the_least_value_under_an_equation_is_that_of_its_kkt_system(seed):
    rng = np.random.default_rng(seed)
    root, equation = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((6, 6), (6,)))
    H = root.conj().T @ root - np.diag([20, 0, 0, 0, 0, 0])
    z = [Linear({k: acb(1)}) for k in range(6)]
    form = total(product(z[j], z[i], acb(H[i, j])) for i in range(6) for j in range(6))
    found = least(matrix_of(form + penalty([Linear(dict(enumerate(map(acb, equation.tolist()))))])))
    kkt = np.block([[H[1:, 1:], equation[1:, None].conj()], [equation[1:], np.zeros(1)]])
    best = np.append(1, np.linalg.solve(kkt, -np.append(H[1:, 0], equation[0]))[:5])
    assert float(found) == pytest.approx((best.conj() @ H @ best).real, rel=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_a_load_s_minimum_is_just_under_that_of_a_grid(seed):
    rng = np.random.default_rng(seed)
    form = rng.normal(size=6).tolist()
    exponents = [0, 1, 0.75, 3.25]
    coefficients, gains = (rng.normal(size=(count, 2)) @ [1, 1j] for count in (4, 2))
    corners = rng.uniform(0.5, 1.5, 2)
    powers = {fmpq(int(4 * e), 4): acb(c) for e, c in zip(exponents, coefficients, strict=True)}
    law = Law(powers, [(arb(corner), acb(gain)) for corner, gain in zip(corners, gains, strict=True)])
    m = np.append(np.linspace(0.6, 1.4, 300), np.clip(corners, 0.6, 1.4))[:, None]
    S = m**exponents @ coefficients + np.maximum(m - corners, 0) @ gains
    sampled = _form_at(form, m * _circle(360), S[:, None]).min()
    assert sampled - 1e-3 < minima.least_of_load(form, law, (arb(0.6), arb(1.4)), 1e-9) <= sampled


@pytest.mark.parametrize("seed", range(20))
def test_a_converter_s_minimum_is_under_that_of_a_grid(seed):
    """With the whole disc and nothing split off, it is also close to it."""
    rng = np.random.default_rng(seed)
    form, rating = rng.normal(size=6).tolist(), rng.uniform(0.5, 2)
    prices = dict(zip("pqtM", rng.normal(size=4), strict=True))
    slope = [prices["p"] - rating * form[0], prices["q"] - rating * form[1]]
    is_whole = seed % 2
    p, q = [[-1, 1]] * 2 if is_whole else np.sort(rng.uniform(-0.7, 0.7, (2, 2)))
    given = {"form": form, "slope": slope, "concave": [0, 0]}
    if not is_whole:
        given |= {"slope": (slope + rng.normal(size=2) / 5).tolist(), "concave": rng.uniform(0, 0.2, 2).tolist()}
    box = [(arb(float(low)), arb(float(high))) for low, high in ((0.7, 1.3), p, q)]
    found = minima.least_of_converter(given, arb(rating), {k: arb(v) for k, v in prices.items()}, box, 1e-9)

    in_box = np.linspace(*p, 40)[:, None] + 1j * np.linspace(*q, 40)
    s = (np.linspace(0, 1, 40)[:, None] * _circle(90) if is_whole else in_box).ravel()
    u = -np.linspace(0.7, 1.3, 40)[:, None] * np.exp(1j * np.arctan2(form[5], form[4]))
    priced = prices["p"] * s.real + prices["q"] * s.imag + prices["t"] * abs(s) + prices["M"] * abs(s) ** 2
    sampled = (_form_at(form, u, -rating * s) + priced).min()
    assert sampled - (5e-3 if is_whole else np.inf) < found <= sampled + 1e-12


@pytest.mark.parametrize(("smallest", "widest"), [(0.5, 3.2), (0.95, 3.2), (0.9, 4.8), (1.0, 6.0), (4.0, 3.2)])
def test_the_angle_s_constant_holds_on_a_grid(smallest, widest):
    phi = np.linspace(1e-3, widest, 2000)
    w = np.linspace(smallest, 6, 200)[:, None] * np.exp(1j * phi) - 1
    assert minima.angle_constant(arb(smallest), arb(widest)) >= (abs(phi - w.imag) / abs(w) ** 2).max()
