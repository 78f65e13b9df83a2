"""Lower bounds on the small problems of single loads, converters and angles.

A port's form is  H = Re(conj(λ) S) + α |u|² + β |i|² + Re(conj(γ) u),  where S = u conj(i) is the power that it draws.
With m = |u| it has |i| = |S| / m, and at the worst angle of u its last term is −|γ| m. So

    H ≥ Re(conj(λ) S) + α m² + β |S|² / m² − |γ| m.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, reduce
from itertools import pairwise

from flint import acb, arb, ctx, fmpq

from .circuit import Law
from .devices import Range
from .schema import require

_MOST_HALVINGS = 400
"""A range is halved at most so often. The bound is valid whenever the halving stops."""
_BITS = 128
"""These problems are so small that their balls stay narrow with few digits."""
_ANGLE_PIECES = 256

Powers = dict[fmpq, arb]
"""The function Σ cₑ mᵉ, by its exponents."""
Estimate = Callable[[arb, arb], tuple[arb, arb]]
"""A lower bound on a function over a range, and roughly how far under its minimum that may be."""


def floor(value: arb) -> arb:
    """The lower end of a ball. Such numbers are exact, so any two of them compare."""
    require(value.is_finite(), "a number is undefined, as after a division by zero")
    return value.lower()


def least_of(values: Sequence[arb]) -> arb:
    return reduce(arb.min, values)


def _parabola(linear: arb, quadratic: arb, low: arb, high: arb) -> arb:
    """A lower bound on  linear × t + quadratic × t²  for 0 ≤ low ≤ t ≤ high."""
    b, a = floor(linear), floor(quadratic)
    if a > 0 and not (-b < 2 * a * low or -b > 2 * a * high):
        return -b * b / (4 * a)
    return ((a * low + b) * low).min((a * high + b) * high)


def _taylor(powers: Powers) -> Estimate:
    """Bound Σ cₑ mᵉ by its value and slope at the middle, and its least curvature. A power of m > 0 is monotone."""
    terms = [(c, arb(e), c * e, c * (e * (e - 1)), arb(e - 2)) for e, c in powers.items()]

    def estimate(low: arb, high: arb) -> tuple[arb, arb]:
        middle, half = (low + high) / 2, (high - low) / 2
        value = slope = curvature = spread = arb(0)
        for c, exponent, first, second, second_exponent in terms:
            power = middle**exponent
            value += c * power
            slope += first * power
            at_low, at_high = second * low**second_exponent, second * high**second_exponent
            curvature += at_low.min(at_high)
            spread += abs(at_high - at_low)
        return value + _parabola(-abs(slope / middle), curvature / 2, arb(0), half), spread * half * half / 2

    return estimate


@ctx.workprec(_BITS)
def _by_halving(pieces: list[tuple[Estimate, arb, arb]], accuracy: float) -> arb:
    """A lower bound over all the pieces. The one with the least bound is halved until that bound is accurate."""
    heap: list[tuple[arb, int, arb, Estimate, arb, arb]] = []
    for count in range(_MOST_HALVINGS):
        for k, (estimate, low, high) in enumerate(pieces):
            bound, error = estimate(low, high)
            heapq.heappush(heap, (floor(bound), count * _MOST_HALVINGS + k, error, estimate, low, high))
        bound, _, error, estimate, low, high = heapq.heappop(heap)
        if error < accuracy:
            break
        middle = ((low + high) / 2).mid()
        pieces = [(estimate, low, middle), (estimate, middle, high)]
    return bound


def _by_voltage(form: Sequence[float]) -> Powers:
    """α m² − |γ| m."""
    return defaultdict(arb, {fmpq(2): arb(form[2]), fmpq(1): -abs(acb(*form[4:]))})


def least_of_load(form: Sequence[float], law: Law, m: Range, accuracy: float) -> arb:
    """A lower bound on H where S = f(m). Between two corners of the law, that is a sum of powers of m."""
    corners = sorted({corner for corner, _ in law.hinges if m[0] < corner < m[1]})
    pieces = []
    for low, high in pairwise([m[0], *corners, m[1]]):
        f = defaultdict(acb, law.powers)
        for corner, gain in law.hinges:
            if corner <= low:
                f[fmpq(1)] += gain
                f[fmpq(0)] -= gain * corner
        powers = _by_voltage(form)
        for e, c in f.items():
            powers[e] += (acb(*form[:2]).conjugate() * c).real
            for other_e, other_c in f.items():
                powers[e + other_e - 2] += form[3] * (c * other_c.conjugate()).real
        pieces.append((_taylor(powers), low, high))
    return _by_halving(pieces, accuracy)


def _moduli(p: Range, q: Range) -> Range:
    """The range of |p + jq| over a box, within the rating."""
    nearest = [low.max(-high).max(arb(0)) for low, high in (p, q)]
    farthest = [abs(low).max(abs(high)) for low, high in (p, q)]
    high = abs(acb(*farthest)).upper().min(arb(1))
    return abs(acb(*nearest)).lower().max(arb(0)).min(high), high


def least_of_converter(
    given: dict[str, Sequence[float]], rating: arb, prices: dict[str, arb], box: Sequence[Range], accuracy: float
) -> arb:
    """A lower bound on H plus the priced p, q, t and M, where S = −rating × s, over a box of m, p and q.

    The certificate splits off a concave part, linear in s less a t + b t², which is least at a corner of the box. What
    is left has a given slope g in s, so at the worst angle of s it is  c t + k t² + α m² − |γ| m,  with k affine in
    1 / m². Its minimum over t is concave in k, and so lies above its chord on any piece of the range of m.
    """
    form, (a, b), g = given["form"], given["concave"], acb(*given["slope"])
    m, p, q = box
    by_p = prices["p"] - rating * form[0] - g.real
    by_q = prices["q"] - rating * form[1] - g.imag
    corners = [by_p * x + by_q * y - a * abs(acb(x, y)) - b * (x * x + y * y) for x in p for y in q]

    t = _moduli(p, q)

    def over_t(m: arb) -> arb:
        return _parabola(prices["t"] + a - abs(g), prices["M"] + b + form[3] * rating * rating / (m * m), *t)

    def estimate(low: arb, high: arb) -> tuple[arb, arb]:
        at_low, at_high, middle = over_t(low), over_t(high), (low + high) / 2
        slope = (at_high - at_low) / (high**-2 - low**-2) if low < high else arb(0)
        chord = {fmpq(-2): slope, fmpq(0): at_low - slope * low**-2}
        bound, error = _taylor(_by_voltage(form) | chord)(low, high)
        return bound, error + 2 * abs(over_t(middle) - at_low - slope * (middle**-2 - low**-2))

    return least_of(corners) + _by_halving([(estimate, *m)], accuracy)


def _rising(phi: arb) -> arb:
    return (phi - phi.sin()) / (4 * (phi / 2).sin() ** 2)


@cache
def _half_turn() -> list[tuple[arb, arb]]:
    """The most that the two terms of `angle_constant` are on each piece of 0 to π, but for ρ."""
    ends = [arb.pi() * k / _ANGLE_PIECES for k in range(_ANGLE_PIECES + 1)]
    return [(_rising(stop), (start / 2).cos() / 2) for start, stop in pairwise(ends)]


def angle_constant(least: arb, widest: arb) -> arb:
    """K such that |φ − Im w| ≤ K |w|² for w = ρ exp(jφ) − 1, whenever ρ ≥ `least` and |φ| ≤ `widest` < 2π.

    Here |w|² = (1 − ρ)² + 4 ρ sin²(φ/2) and φ − Im w = (φ − sin φ) + (1 − ρ) sin φ. So the ratio is at most

        (φ − sin φ) / (4 ρ sin²(φ/2)) + |cos(φ/2)| / (2 √ρ).

    The first term rises with φ. The second falls up to π, and then rises.
    """
    require(widest < 2 * arb.pi(), "an angle's anchor is half a turn from its reference")
    terms = [*_half_turn(), (_rising(widest), abs((widest / 2).cos()) / 2)]
    root = least.sqrt()
    return reduce(arb.max, (rising / least + cosine / root for rising, cosine in terms))
