"""Moving what a refinement records for the smoothed axes to the three axes of the kernels."""

from collections.abc import Sequence

import numpy as np

from napari_gcd.model.layout import Layout
from napari_gcd.model.noise_model import NoiseModel, Stripes
from napari_gcd.model.wiener import Triple
from napari_gcd.noise.power import Correlation

AxisMap = list[int | None]
"""For each kernel axis, its index among the smoothed axes, or None if it is not one of them."""


def axis_map_of(layout: Layout) -> AxisMap:
    return [layout.axes.index(axis) if axis in layout.axes else None for axis in layout.kernel_axes]


def to_kernel_triple(values: Sequence[int], axis_map: AxisMap, default: int) -> Triple:
    """Return the `values` of the smoothed axes on the three kernel axes, or else `default`."""
    z, y, x = (default if n is None else values[n] for n in axis_map)
    return z, y, x


def correlation_on(noise: NoiseModel, axis_map: AxisMap) -> Correlation:
    """Return the spectrum and the stripes of `noise` on the kernel axes."""
    stripes = tuple(
        Stripes(tuple(axis for axis, n in enumerate(axis_map) if n in along), variance)
        for along, variance in noise.stripes
    )
    if not (power := np.array(noise.spectrum)).size:
        return Correlation(np.ones((1, 1, 1)), stripes)
    order = [n for n in axis_map if n is not None]
    power = power.transpose([*order, *(n for n in range(power.ndim) if n not in order)])
    power = power.mean(axis=tuple(range(len(order), power.ndim)))
    return Correlation(power[tuple(None if n is None else slice(None) for n in axis_map)], stripes)
