"""The coarser levels of a Zarr image, each the mean of 2 by 2 pixels of the one before."""

import itertools
from typing import Any

import numpy as np

from napari_gcd.files.image_file import converted
from napari_gcd.model.interruption import checkpoint

_SIDE = 2048
"""A plane with no longer side needs no coarser level: any screen and texture can take it."""
_CHUNK = {"Z": 8, "Y": 256, "X": 256}
"""Small, because making a level must fit in what memory the blocks were allowed."""


def add_levels(group: Any, names: str, at_least: int) -> int:
    """Make the arrays "1", "2" and so on from "0", and return how many levels there are."""
    halved, finer, count = [n for n, name in enumerate(names) if name in "YX"], group["0"], 1
    while halved and (count < at_least or max(finer.shape[n] for n in halved) > _SIDE):
        shape = [-(-size // 2) if n in halved else size for n, size in enumerate(finer.shape)]
        chunks = [min(size, _CHUNK.get(name, 1)) for name, size in zip(names, shape, strict=True)]
        coarser = group.create_array(
            str(count),
            shape=shape,
            chunks=chunks,
            dtype=finer.dtype,
            compressors=finer.compressors,
            dimension_names=list(names.lower()),
            overwrite=True,
        )
        cuts = (
            [slice(at, at + side) for at in range(0, size, side)]
            for size, side in zip(shape, chunks, strict=True)
        )
        for index in itertools.product(*cuts):
            checkpoint()
            source = (
                slice(2 * c.start, 2 * c.stop) if n in halved else c for n, c in enumerate(index)
            )
            coarser[index] = converted(_halve(finer[tuple(source)], halved), finer.dtype)
        finer, count = coarser, count + 1
    return count


def _halve(values: np.ndarray, axes: list[int]) -> np.ndarray:
    for axis in axes:
        even = np.arange(0, values.shape[axis], 2)
        values = values.take(even, axis) / 2 + values.take(even + 1, axis, mode="clip") / 2
    return values
