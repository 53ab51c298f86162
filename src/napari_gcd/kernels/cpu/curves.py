"""The value and the curvature of every potential and data fit. `t` may be NaN, the result then
is anything."""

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
    """psi(t)."""
    kind, delta, power = curve
    size = abs(t)
    if kind == QUADRATIC:
        return 0.5 * t * t
    if kind == HUBER:
        inner = minimum(size, delta)
        return inner * (size - 0.5 * inner)
    if kind == ABSOLUTE:
        return size
    u = size * (1 / delta)
    if kind == FAIR:
        return delta * (delta * u_minus_log1p(u))
    if kind == HYPERBOLA:
        return t * t / (1 + sqrt(1 + u * u))
    if kind == QGG:
        return 0.5 * t * t / (1 + power_of(u, 2 - power))
    return size * power_of(size, power - 1) * (1 / power)


def curvature(curve: Curve, t: Vector, factor: Vector = 1) -> Vector:
    """`factor` times Huber's curvature psi'(t) / t, equation (13) of McGaffin and Fessler.

    Where that is unbounded it is capped at its value at `delta`, their (16).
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
        share = reciprocal(1 + quick_power_of(u, 2 - power))
        return factor * share * (0.5 * power + (1 - 0.5 * power) * share)
    if kind == ABSOLUTE:
        return factor * reciprocal(maximum(abs(t), delta))
    return factor * power_of(maximum(abs(t), delta), power - 2)


def pixel_gap(slope: Vector, weight: Vector, x: Vector, data_range: tuple[float, float]) -> Vector:
    """How far a parabola with this slope and curvature at `x` can fall within `data_range`."""
    # A weight of zero sends the step to an end of the box, or makes it NaN if there is no slope.
    step = clip(-slope / weight, data_range[0] - x, data_range[1] - x)
    return where(abs(slope) > 0, -step * (slope + 0.5 * weight * step), 0)


@kernel
def tabulate(curve: Curve, t: Buffer, values: Buffer) -> None:
    """Fill `values` with psi(t), for a plot."""
    for at in loop(0, t.size, LANES):
        masked_store(values, at, t.size, value(curve, masked_load(t, at, t.size)))
