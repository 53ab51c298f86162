"""Kernels that put back removed detail that stands out from the noise. See
`refine.spot_recovery`."""

import numpy as np

from napari_gcd.kernels.cpu import threads
from napari_gcd.kernels.cpu.maths import clip
from napari_gcd.kernels.cpu.variance import variance_at
from napari_gcd.kernels.jit import (
    LANES,
    Buffer,
    Index,
    Variable,
    any_lane,
    full_like,
    kernel,
    load,
    loop,
    masked_load,
    masked_store,
    maximum,
    minimum,
    sqrt,
    store,
    when,
    where,
)
from napari_gcd.model.wiener import SpotTest, Triple

_NO_NEIGHBOUR = 1e38
"""The start of a minimum over neighbours: above any difference, and finite in float32."""


def add_back_residual(
    x: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    scale: np.ndarray | None,
    test: SpotTest,
) -> None:
    """Overwrite `fine` with what to add to `x`. `fine` and `coarse` are blurs of the residual."""
    threads.parallel_for(_add_back_residual, x.size, 4 * x.size, fine, x, coarse, scale, test)


def peaks(x: np.ndarray, radii: Triple, scale: np.ndarray | None, test: SpotTest) -> np.ndarray:
    """Return how clearly, from 0 to 1, each pixel lies above or below all its neighbours, which are
    `radii` away along the axes."""
    out = np.empty(x.shape, x.dtype)

    def run(first: int, last: int) -> None:
        line = np.zeros(x.shape[2] + 2 * radii[2] + LANES, x.dtype)
        _peaks(first, last, x, out, x.shape, radii, scale, test, line)

    threads.parallel_for(run, x.size // x.shape[2], 4 * x.size)
    return out


@kernel
def _add_back_residual(
    first: Index,
    last: Index,
    fine: Buffer,
    x: Buffer,
    coarse: Buffer,
    scale: Buffer | None,
    test: SpotTest,
) -> None:
    inverse_unit = 1 / test.variance.unit
    for at in loop(first, last, LANES):
        fine_residual, coarse_residual = masked_load(fine, at, last), masked_load(coarse, at, last)
        brightness = (
            masked_load(x, at, last) + maximum(fine_residual, 0) - test.variance.offset
        ) * inverse_unit
        local_scale = 1 if scale is None else masked_load(scale, at, last)
        inverse_sigma = inverse_unit / sqrt(variance_at(test.variance, brightness, local_scale))
        fine_weight = clip(abs(fine_residual) * inverse_sigma * test.fine - test.start, 0, 1)
        coarse_weight = clip(abs(coarse_residual) * inverse_sigma * test.coarse - test.start, 0, 1)
        sharpened = fine_residual + test.sharpening * (fine_residual - coarse_residual)
        masked_store(
            fine,
            at,
            last,
            fine_weight * sharpened + (1 - fine_weight) * coarse_weight * coarse_residual,
        )


@kernel
def _peaks(
    first: Index,
    last: Index,
    x: Buffer,
    out: Buffer,
    shape: tuple[Index, ...],
    radii: tuple[Index, ...],
    scale: Buffer | None,
    test: SpotTest,
    padded_row: Buffer,
) -> None:
    """Write the rows from `first` to `last` of the result of `peaks` to `out`. Where a neighbour
    lies outside the image, the opposite neighbour stands in."""
    width, x_radius, inverse_unit = shape[2], radii[2], 1 / test.variance.unit
    for row in loop(first, last):
        start, position, strides = row * width, divmod(row, shape[1]), (shape[1] * width, width)
        for n in loop(0, width, LANES):
            store(padded_row, x_radius + n, masked_load(x, start + n, start + width))
        for n in loop(x_radius):
            padded_row[n], padded_row[x_radius + width + n] = (
                padded_row[2 * x_radius + n],
                padded_row[width - x_radius + n],
            )
        neighbours = []
        for at, size, radius, stride in zip(position, shape, radii, strides, strict=False):
            steps = where(at >= radius, -radius, radius), where(at + radius < size, radius, -radius)
            neighbours += [(radius > 0, x.view_from(start + step * stride)) for step in steps]
        neighbours += [(x_radius > 0, padded_row.view_from(step)) for step in (0, 2 * x_radius)]
        for n in loop(0, width, LANES):
            here = load(padded_row, x_radius + n)
            rise, drop = (Variable(full_like(here, _NO_NEIGHBOUR)) for _ in range(2))
            for used, neighbour in neighbours:
                with when(used):
                    difference = here - masked_load(neighbour, n, width)
                    rise.value, drop.value = (
                        minimum(rise.value, difference),
                        minimum(drop.value, -difference),
                    )
            height, score = maximum(rise.value, drop.value), Variable(full_like(here, 0))
            with when(any_lane(height > 0)):
                local_scale = 1 if scale is None else masked_load(scale, start + n, start + width)
                brightness = (here - test.variance.offset) * inverse_unit
                inverse_sigma = inverse_unit / sqrt(
                    variance_at(test.variance, brightness, local_scale)
                )
                score.value = clip(height * inverse_sigma * test.fine - test.start, 0, 1)
            masked_store(out, start + n, start + width, score.value)
