"""Putting back what was removed although it stands out from the noise. See `refine.spots`."""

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

_NO_NEIGHBOUR = 1e38  # above any difference, in float32 too


def add_back_residual(
    x: np.ndarray,
    fine: np.ndarray,
    coarse: np.ndarray,
    scale: np.ndarray | None,
    test: SpotTest,
) -> None:
    threads.parallel_for(_restore, x.size, 4 * x.size, fine, x, coarse, scale, test)


def peaks(x: np.ndarray, radii: Triple, scale: np.ndarray | None, test: SpotTest) -> np.ndarray:
    out = np.empty(x.shape, x.dtype)

    def run(first: int, last: int) -> None:
        line = np.zeros(x.shape[2] + 2 * radii[2] + LANES, x.dtype)
        _peaks(first, last, x, out, x.shape, radii, scale, test, line)

    threads.parallel_for(run, x.size // x.shape[2], 4 * x.size)
    return out


@kernel
def _restore(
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
        narrow, wide = masked_load(fine, at, last), masked_load(coarse, at, last)
        brightness = (
            masked_load(x, at, last) + maximum(narrow, 0) - test.variance.offset
        ) * inverse_unit
        local = 1 if scale is None else masked_load(scale, at, last)
        inverse = inverse_unit / sqrt(variance_at(test.variance, brightness, local))
        near = clip(abs(narrow) * inverse * test.fine - test.start, 0, 1)
        far = clip(abs(wide) * inverse * test.coarse - test.start, 0, 1)
        sharpened = narrow + test.sharpening * (narrow - wide)
        masked_store(fine, at, last, near * sharpened + (1 - near) * far * wide)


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
    line: Buffer,
) -> None:
    """Where a neighbour lies outside the image, the opposite one stands in for it."""
    width, reach, inverse_unit = shape[2], radii[2], 1 / test.variance.unit
    for row in loop(first, last):
        start, places, strides = row * width, divmod(row, shape[1]), (shape[1] * width, width)
        for n in loop(0, width, LANES):
            store(line, reach + n, masked_load(x, start + n, start + width))
        for n in loop(reach):
            line[n], line[reach + width + n] = line[2 * reach + n], line[width - reach + n]
        others = []
        for at, size, radius, stride in zip(places, shape, radii, strides, strict=False):
            steps = where(at >= radius, -radius, radius), where(at + radius < size, radius, -radius)
            others += [(radius > 0, x.after(start + step * stride)) for step in steps]
        others += [(reach > 0, line.after(step)) for step in (0, 2 * reach)]
        for n in loop(0, width, LANES):
            here = load(line, reach + n)
            rise, drop = (Variable(full_like(here, _NO_NEIGHBOUR)) for _ in range(2))
            for used, other in others:
                with when(used):
                    above = here - masked_load(other, n, width)
                    rise.value, drop.value = minimum(rise.value, above), minimum(drop.value, -above)
            height, core = maximum(rise.value, drop.value), Variable(full_like(here, 0))
            with when(any_lane(height > 0)):
                local = 1 if scale is None else masked_load(scale, start + n, start + width)
                brightness = (here - test.variance.offset) * inverse_unit
                inverse = inverse_unit / sqrt(variance_at(test.variance, brightness, local))
                core.value = clip(height * inverse * test.fine - test.start, 0, 1)
            masked_store(out, start + n, start + width, core.value)
