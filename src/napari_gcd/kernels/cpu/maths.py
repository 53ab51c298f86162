"""Elementary functions of packs. LLVM would call the C library once per lane for these."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from napari_gcd.kernels.cpu.jit import (
    Pack,
    frexp,
    is_single,
    ldexp,
    maximum,
    minimum,
    present,
    where,
)

_ROOT2 = math.sqrt(2)


def _polynomial(
    function: Callable[[np.ndarray], np.ndarray], lo: float, hi: float, single: int, double: int
) -> Callable[[Pack], Pack]:
    """`function` on [lo, hi], as a polynomial whose degree suits the pack's precision."""

    @functools.cache
    def fit(degree: int) -> tuple[float, ...]:
        found = Chebyshev.interpolate(function, degree, [lo, hi]).convert(kind=Polynomial).coef
        return tuple(np.pad(found, (0, degree + 1 - len(found))).tolist())

    return lambda t: _estrin(t, fit(single if is_single(t) else double))


def _estrin(t: Pack, coefficients: Sequence[Pack]) -> Pack:
    """Estrin's scheme, in which few steps wait for each other. The constant term comes first."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [coefficients[n : n + 2] for n in range(0, len(coefficients), 2)]
    return _estrin(t * t, [pair[0] + pair[1] * t if pair[1:] else pair[0] for pair in pairs])


def _log_remainder_series(t: np.ndarray) -> np.ndarray:
    return Polynomial([(-1) ** n / (n + 2) for n in range(60)])(t)


_log_remainder = _polynomial(_log_remainder_series, 1 / _ROOT2 - 1, _ROOT2 - 1, 7, 19)
"""(t - log(1 + t)) / t**2 near 0."""


def _log2_slope(t: np.ndarray) -> np.ndarray:
    """log2(1 + t) / t near 0."""
    return (1 - t * _log_remainder_series(t)) / math.log(2)


def clip(t: Pack, lo: Pack, hi: Pack) -> Pack:
    """`t` within [lo, hi]. NaN stays NaN."""
    return minimum(maximum(t, lo), hi)


def or_zero(t: Pack) -> Pack:
    """`t` with 0 for NaN, which is how a missing pixel or a pair across the border drops out."""
    return where(present(t), t, 0)


def _power(log_degree: int, exp_degree: int) -> Callable[[Pack, float], Pack]:
    """The degrees are those for float32."""
    log2_slope = _polynomial(_log2_slope, 1 / _ROOT2 - 1, _ROOT2 - 1, log_degree, 19)
    exp2 = _polynomial(np.exp2, -0.5, 0.5, exp_degree, 11)

    def power_of(a: Pack, power: float) -> Pack:
        m, e = frexp(a + (2.0**-120 if is_single(a) else 2.0**-1000))
        exponent = e + (m - 1) * log2_slope(m - 1)
        # Adding a number this large rounds, and leaves the whole part in the lowest bits.
        large = 1.5 * 2.0**23 if is_single(a) else 1.5 * 2.0**52
        carrier = power * exponent + large
        return ldexp(exp2(power * exponent + (large - carrier)), carrier)

    return power_of


power_of = _power(7, 5)
"""a**power, for -1 <= power <= 1. A base of 0 is taken as the tiniest normal number."""
quick_power_of = _power(5, 4)
"""The same, to five digits in float32."""


def u_minus_log1p(u: Pack) -> Pack:
    """u - log(1 + u) for u >= 0, without the cancellation near 0."""
    m, e = frexp(1 + u)
    t = where(e > 0, m - 1, u)
    return t * t * _log_remainder(t) + (u - t - e * math.log(2))
