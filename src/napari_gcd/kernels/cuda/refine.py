"""Launchers for refine.cu: the Wiener filter, spot recovery, and the mixing of frames."""

import itertools
import math
from typing import Any

import cupy
import numpy as np

from napari_gcd.kernels.cuda.launch import Variant, launch, launch_thread_blocks, optional_arguments
from napari_gcd.model.checks import Array
from napari_gcd.model.wiener import MAX_PATCH_PIXELS, SpotTest, Triple, Variance, WienerPass


def wiener_filter(y: Array, pilot: Array, scale: Array | None, spec: WienerPass) -> Array:
    variant, out = Variant("refine", y.dtype), cupy.zeros_like(y)
    weights = cupy.empty(spec.counts, dtype=np.float32)
    axis_arguments = (
        np.transpose([y.shape, spec.sides, spec.strides, spec.starts, spec.counts]).ravel().tolist()
    )
    tables = [
        cupy.asarray(table) for table in (spec.windows, spec.order, spec.twiddles, spec.spectra)
    ]
    arguments = (
        y,
        pilot,
        *optional_arguments(scale, y),
        out,
        weights,
        *axis_arguments,
        *_variance_arguments(spec.variance),
        *tables,
    )
    # Patches of one colour do not overlap. Each colour takes a launch, and each batch of its
    # patches along x takes a thread block.
    colour_counts = [side // stride for side, stride in zip(spec.sides, spec.strides, strict=True)]
    batch = 1, 1, MAX_PATCH_PIXELS // math.prod(spec.sides)
    for colour in itertools.product(*map(range, colour_counts)):
        per_axis = zip(colour, spec.counts, colour_counts, batch, strict=True)
        shape = tuple(
            len(range(first, count, step * size)) for first, count, step, size in per_axis
        )
        filter_arguments = spec.window_sum, spec.gain, spec.epsilon, *colour, *shape[1:]
        launch_thread_blocks(
            variant, "wiener_patches", math.prod(shape), *arguments, *filter_arguments
        )
    launch(
        variant,
        "wiener_subtract",
        y.shape,
        y,
        out,
        weights,
        *axis_arguments,
        tables[0],
        spec.variance.unit,
    )
    return out


def add_back_residual(
    x: Array, fine: Array, coarse: Array, scale: Array | None, test: SpotTest
) -> None:
    arguments = (
        x,
        fine,
        coarse,
        *optional_arguments(scale, x),
        *_variance_arguments(test.variance),
        *test[1:],
        x.size,
    )
    launch(Variant("refine", x.dtype), "add_back_residual", (1, 1, x.size), *arguments)


def peaks(x: Array, radii: Triple, scale: Array | None, test: SpotTest) -> Array:
    out = cupy.empty_like(x)
    arguments = (
        x,
        out,
        *x.shape,
        *radii,
        *optional_arguments(scale, x),
        *_variance_arguments(test.variance),
    )
    launch(Variant("refine", x.dtype), "peaks", x.shape, *arguments, test.fine, test.start)
    return out


def variance_map(x: Array, variance: Variance) -> Array:
    out = cupy.empty_like(x)
    arguments = x, out, *_variance_arguments(variance), x.size
    launch(Variant("refine", x.dtype), "variance_map", (1, 1, x.size), *arguments)
    return out


def mix_frames(matrix: np.ndarray, frames: Array, out: Array) -> None:
    pixels, factors = frames.size // len(frames), np.ascontiguousarray(matrix, frames.dtype)
    arguments = cupy.asarray(factors), *matrix.shape, frames, out, pixels
    launch(Variant("refine", frames.dtype), "mix_frames", (1, 1, pixels), *arguments)


def _variance_arguments(variance: Variance) -> tuple[Any, ...]:
    """Return the arguments for VARIANCE_PARAMETERS in refine.cu.

    The ramps get an unused last entry, because an empty array has no pointer.
    """
    ramps = cupy.asarray(np.append(variance.ramps, np.float32(0)))
    return variance.offset, variance.unit, variance.base, ramps, variance.ramps.size
