"""The coarser levels of a Zarr image, each the mean of 2 by 2 pixels of the one before."""

import itertools
from typing import Any

import numpy as np

from napari_gcd.files.image_file import convert_dtype
from napari_gcd.model.interruption import checkpoint

_MAX_COARSEST_SIDE = 2048
"""Levels are added until no side of a plane is longer than this, which any GPU texture can hold."""
_CHUNK_SIDES = {"Z": 8, "Y": 256, "X": 256}
"""Chunks are small, because making a level must fit in the memory that the tiles were allowed."""


def add_levels(group: Any, names: str, min_levels: int) -> int:
    """Make the arrays "1", "2" and so on from "0", and return how many levels there are.

    `names` has the letters of the axes. Only Y and X are halved.
    """
    halved_axes, finer, count = [n for n, name in enumerate(names) if name in "YX"], group["0"], 1
    while halved_axes and (
        count < min_levels or max(finer.shape[n] for n in halved_axes) > _MAX_COARSEST_SIDE
    ):
        shape = [-(-size // 2) if n in halved_axes else size for n, size in enumerate(finer.shape)]
        chunks = [
            min(size, _CHUNK_SIDES.get(name, 1)) for name, size in zip(names, shape, strict=True)
        ]
        coarser = group.create_array(
            str(count),
            shape=shape,
            chunks=chunks,
            dtype=finer.dtype,
            compressors=finer.compressors,
            dimension_names=list(names.lower()),
            overwrite=True,
        )
        spans_by_axis = (
            [slice(start, start + side) for start in range(0, size, side)]
            for size, side in zip(shape, chunks, strict=True)
        )
        for index in itertools.product(*spans_by_axis):
            checkpoint()
            source = (
                slice(2 * span.start, 2 * span.stop) if n in halved_axes else span
                for n, span in enumerate(index)
            )
            coarser[index] = convert_dtype(_halve(finer[tuple(source)], halved_axes), finer.dtype)
        finer, count = coarser, count + 1
    return count


def _halve(values: np.ndarray, axes: list[int]) -> np.ndarray:
    """Average pairs of pixels along each of `axes`. An odd last pixel keeps its value."""
    for axis in axes:
        even = np.arange(0, values.shape[axis], 2)
        values = values.take(even, axis) / 2 + values.take(even + 1, axis, mode="clip") / 2
    return values
