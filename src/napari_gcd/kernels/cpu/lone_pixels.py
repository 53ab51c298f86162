"""A quick look for pixels that may stand out alone. `noise.lone_pixels` looks closer at them.

The noise is always measured on the host, so this kernel has no twin in CUDA.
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

_RANK = 3  # the neighbour that counts, from either end: two may be faults themselves
_WORK = 12  # for each pixel, in the pixel-neighbour pairs by which threads are shared


def excess(planes: np.ndarray, variance: Variance) -> np.ndarray:
    """Return an array that is positive where a pixel of the float `planes` may stand out alone.

    Such a pixel is farther from the middle of its eight neighbours than the square root of the
    `variance`, and than twice the spread of the middle ones. NaN is missing.
    """
    out, width = np.empty_like(planes), planes.shape[2]

    def run(first: int, last: int) -> None:
        lines = np.zeros(3 * (width + 2 + LANES), planes.dtype)
        _excess(first, last, planes, out, planes.shape, variance, lines)

    threads.parallel_for(run, planes.size // width, _WORK * planes.size)
    return out


def _ranked(values: list[Vector]) -> Vector:
    """Return the third largest of `values`."""
    largest = [full_like(values[0], -np.inf)] * _RANK
    for value in values:
        value = where(not_nan(value), value, -np.inf)
        for n, kept in enumerate(largest):
            largest[n], value = maximum(kept, value), minimum(kept, value)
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
    height, width = shape[1], shape[2]
    above, here, below = (lines.after(n * (width + 2 + LANES)) for n in range(3))
    for row in loop(first, last):
        y = row % height
        steps = where(y > 0, -1, 1), 0, where(y < height - 1, 1, -1)  # the image goes on mirrored
        for line, step in zip((above, here, below), steps, strict=True):
            source = planes.after((row + step) * width)
            for n in loop(0, width, LANES):
                store(line, n + 1, masked_load(source, n, width))
            line[0], line[width + 1] = line[2], line[width - 1]
        for n in loop(0, width, LANES):
            near = [load(line, n + column) for line in (above, here, below) for column in range(3)]
            centre = near.pop(len(near) // 2)
            high, low = _ranked(near), -_ranked([-value for value in near])
            middle = 0.5 * (high + low)
            rise = centre - middle
            margin = Variable(abs(rise) - 2 * (high - low))
            with when(any_lane(margin.value > 0)):
                scaled = rise * (1 / variance.unit)
                brightness = (middle - variance.offset) * (1 / variance.unit) + maximum(
                    scaled, 0
                ) / 3
                far = scaled * scaled - variance_at(variance, brightness, 1)
                margin.value = where(far > 0, margin.value, 0)
            masked_store(out, row * width + n, (row + 1) * width, margin.value)
