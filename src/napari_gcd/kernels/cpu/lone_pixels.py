"""A quick screen for lone outliers, such as hot pixels. `noise.lone_pixels` tests them fully.

The noise is always measured on the host, so this kernel has no CUDA counterpart.
"""

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.variance import variance_at
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Variable,
    Vector,
    any_lane,
    full_like,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    not_nan,
    store,
    when,
    where,
)
from napari_gcd.model.wiener import Variance

# A pixel is compared with its third brightest and third darkest neighbours, because two of the
# neighbours may be faulty themselves.
_NEIGHBOUR_RANK = 3
_WORK_PER_PIXEL = 12  # in pixel-neighbour pairs, the unit of work of `threads`


def outlier_margin(planes: np.ndarray, variance: Variance) -> np.ndarray:
    """Return an array that is positive where a pixel of the float `planes` may be a lone outlier.

    Let high and low be the third largest and the third smallest of a pixel's eight neighbours. A
    candidate's distance from (high + low) / 2 exceeds both 2 (high - low) and the square root of
    the `variance`. NaN stands for a missing pixel.
    """
    out, width = np.empty_like(planes), planes.shape[2]

    def run(first: int, last: int) -> None:
        lines = np.zeros(3 * (width + 2 + LANES), planes.dtype)
        _excess(first, last, planes, out, planes.shape, variance, lines)

    threads.parallel_for(run, planes.size // width, _WORK_PER_PIXEL * planes.size)
    return out


def _third_largest(values: list[Vector]) -> Vector:
    """Return the third largest of `values` in each lane, counting NaN as minus infinity."""
    largest = [full_like(values[0], -np.inf)] * _NEIGHBOUR_RANK
    for value in values:
        value = where(not_nan(value), value, -np.inf)
        for n, incumbent in enumerate(largest):
            largest[n], value = maximum(incumbent, value), minimum(incumbent, value)
    return largest[-1]


@kernel
def _excess(
    first: Index,
    last: Index,
    planes: Buffer,
    out: Buffer,
    shape: tuple[Index, ...],
    variance: Variance,
    lines: Buffer,
) -> None:
    """Write the rows from `first` to `last` of `out`. `lines` is scratch for three padded rows."""
    height, width = shape[1], shape[2]
    above, here, below = (lines.view_from(n * (width + 2 + LANES)) for n in range(3))
    for row in loop(first, last):
        y = row % height
        steps = where(y > 0, -1, 1), 0, where(y < height - 1, 1, -1)  # mirror at the borders
        for line, step in zip((above, here, below), steps, strict=True):
            source = planes.view_from((row + step) * width)
            for n in loop(0, width, LANES):
                store(line, n + 1, masked_load(source, n, width))
            line[0], line[width + 1] = line[2], line[width - 1]
        for n in loop(0, width, LANES):
            neighbours = [
                load(line, n + column) for line in (above, here, below) for column in range(3)
            ]
            centre = neighbours.pop(len(neighbours) // 2)
            high = _third_largest(neighbours)
            low = -_third_largest([-value for value in neighbours])
            middle = 0.5 * (high + low)
            difference = centre - middle
            margin = Variable(abs(difference) - 2 * (high - low))
            with when(any_lane(margin.value > 0)):
                scaled = difference * (1 / variance.unit)
                background = (middle - variance.offset) * (1 / variance.unit)
                # For a bright pixel, take the variance a third of the way up from the background.
                brightness = background + maximum(scaled, 0) / 3
                variance_excess = scaled * scaled - variance_at(variance, brightness, 1)
                margin.value = where(variance_excess > 0, margin.value, 0)
            masked_store(out, row * width + n, (row + 1) * width, margin.value)
