"""The value and the curvature of every potential and data fit, for use within kernels.

The argument `t` may be NaN, and the result is then arbitrary.
"""

from napari_gcd.kernels.cpu.maths import clip, power_of, quick_power_of, u_minus_log1p
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Vector,
    cast,
    full_like,
    kernel,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    reciprocal,
    sqrt,
    where,
)
from napari_gcd.model.potentials import ABSOLUTE, FAIR, HUBER, HYPERBOLA, QGG, QUADRATIC, Curve


def value(curve: Curve, t: Vector) -> Vector:
    """Return psi(t), where psi is the function that `curve` describes."""
    kind, delta, power = curve
    magnitude = abs(t)
    if kind == QUADRATIC:
        return 0.5 * t * t
    if kind == HUBER:
        capped = minimum(magnitude, delta)
        return capped * (magnitude - 0.5 * capped)
    if kind == ABSOLUTE:
        return magnitude
    u = magnitude * (1 / delta)
    if kind == FAIR:
        return delta * (delta * u_minus_log1p(u))
    if kind == HYPERBOLA:
        return t * t / (1 + sqrt(1 + u * u))
    if kind == QGG:
        return 0.5 * t * t / (1 + power_of(u, 2 - power))
    return magnitude * power_of(magnitude, power - 1) * (1 / power)


def curvature(curve: Curve, t: Vector, factor: Vector = 1) -> Vector:
    """Return `factor` times Huber's curvature psi'(t) / t, (13) of McGaffin and Fessler.

    A curvature that is unbounded near 0 is capped at its value at `delta`, as in their (16).
    """
    kind, delta, power = curve
    if kind == QUADRATIC:
        return full_like(t, factor)
    if kind == HUBER:
        return factor * cast(delta, t.code) / maximum(abs(t), delta)
    if kind == FAIR:
        return factor * cast(delta, t.code) / (delta + abs(t))
    u = abs(t) * (1 / delta)
    if kind == HYPERBOLA:
        return factor * reciprocal(sqrt(1 + u * u))
    if kind == QGG:
        fraction = reciprocal(1 + quick_power_of(u, 2 - power))
        return factor * fraction * (0.5 * power + (1 - 0.5 * power) * fraction)
    if kind == ABSOLUTE:
        return factor * reciprocal(maximum(abs(t), delta))
    return factor * power_of(maximum(abs(t), delta), power - 2)


def pixel_gap(slope: Vector, weight: Vector, x: Vector, data_range: tuple[float, float]) -> Vector:
    """Return how far a parabola can fall below its value at `x`, within `data_range`.

    At `x`, the parabola has the derivative `slope` and the curvature `weight`.
    """
    # A weight of zero sends the step to an end of the range, or makes it NaN if the slope is zero.
    step = clip(-slope / weight, data_range[0] - x, data_range[1] - x)
    return where(abs(slope) > 0, -step * (slope + 0.5 * weight * step), 0)


@kernel
def tabulate(curve: Curve, t: Buffer, values: Buffer) -> None:
    """Fill `values` with psi(t), for a plot."""
    for at in loop(0, t.size, LANES):
        masked_store(values, at, t.size, value(curve, masked_load(t, at, t.size)))
