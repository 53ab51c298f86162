"""Denoising a Dask array lazily, with one task for each tile."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import expand
from napari_gcd.model.settings import PER_PIXEL, Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles.solving import solve_tile
from napari_gcd.tiles.tiling import tiling

_MIN_TILE_BYTES = 2**27
"""The bytes that a tile may always take, so that small chunks do not lead to tiny tiles."""
_CHUNKS_PER_BUDGET = 16
"""A tile may take as much memory as this many of the input's chunks."""


def denoise_lazily(pipeline: Pipeline, report: Callable[[Outcome], Any]) -> Array:
    """Return the lazy result, chunked like the input. Each tile passes its outcome to `report`."""
    image, settings = pipeline.job.image, pipeline.job.settings
    chunk_bytes = np.prod(image.chunksize) * checks.result_dtype(image.dtype).itemsize
    # Plan for the CPU: only the machine that gets a tile knows its GPUs. That machine splits the
    # tile again if the GPU is too small.
    grid = tiling(
        pipeline.plan("cpu"),
        max(_MIN_TILE_BYTES, _CHUNKS_PER_BUDGET * chunk_bytes),
        may_exceed_budget=True,
    )
    chunks = tuple(map(_chunk_sizes, grid.shape, grid.core, grid.halo))
    depth = {axis: halo * (len(chunks[axis]) > 1) for axis, halo in enumerate(grid.halo)}
    cores = [
        [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
        for sizes in chunks
    ]
    per_pixel_names = [name for name in PER_PIXEL if getattr(settings, name) is not None]
    per_pixel_arrays = [
        _broadcast_in_chunks(getattr(settings, name), image.shape, chunks)
        for name in per_pixel_names
    ]
    arrays = [
        da.overlap.overlap(a.rechunk(chunks), depth, "none") for a in (image, *per_pixel_arrays)
    ]
    solved = da.map_blocks(
        functools.partial(
            _solve_chunk,
            settings.replace(**dict.fromkeys(per_pixel_names)),
            per_pixel_names,
            cores,
            depth,
            report,
        ),
        *arrays,
        meta=image._meta.astype(checks.result_dtype(image.dtype)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.PerformanceWarning)
        return da.overlap.trim_internal(solved, depth, "none").rechunk(image.chunks)


def _broadcast_in_chunks(
    array: Array, shape: tuple[int, ...], chunks: tuple[tuple[int, ...], ...]
) -> Array:
    """Broadcast `array` lazily to `shape`, such that no task reads more of it than one chunk."""
    array_chunks = chunks[len(shape) - array.ndim :]
    array_chunks = tuple(
        sizes if size > 1 else (1,) for sizes, size in zip(array_chunks, array.shape, strict=True)
    )
    lazy = (
        array.rechunk(array_chunks)
        if checks.is_dask(array)
        else da.from_array(array, array_chunks, name=False)
    )
    return da.broadcast_to(lazy, shape, chunks)


def _chunk_sizes(size: int, core: int, halo: int) -> tuple[int, ...]:
    """Split an axis of `size` pixels into nearly equal chunks of about `core` pixels.

    No chunk is shorter than `halo`, because Dask takes the halo from the adjacent chunk only.
    """
    count = max(1, min(-(-size // core), size // max(halo, 1)))
    return tuple(size * (n + 1) // count - size * n // count for n in range(count))


def _solve_chunk(
    settings: Settings,
    per_pixel_names: list[str],
    cores: list[list[slice]],
    depth: dict[int, int],
    report: Callable[[Outcome], Any],
    image: Array,
    *per_pixel_arrays: Array,
    block_info: Any = None,
) -> Array:
    """Solve the tile `image`, which is one chunk with its halo.

    `cores` lists the chunks' slices along each axis, and `depth` is the halo by axis. Dask supplies
    `block_info`, which says which chunk this is.
    """
    core = tuple(
        axis_cores[n] for axis_cores, n in zip(cores, block_info[0]["chunk-location"], strict=True)
    )
    outer = expand(core, depth, tuple(axis_cores[-1].stop for axis_cores in cores))
    settings = crop_settings(settings, outer).replace(
        **dict(zip(per_pixel_names, per_pixel_arrays, strict=True))
    )
    result, outcome = solve_tile(image, settings, outer, core, is_partial=any(depth.values()))
    report(outcome)
    return result
