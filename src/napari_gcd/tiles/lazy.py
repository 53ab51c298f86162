"""A Dask array in, a lazy Dask array out."""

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
from napari_gcd.model.regions import grown
from napari_gcd.model.settings import PER_PIXEL, Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles.solving import solve_tile
from napari_gcd.tiles.tiling import tiling

_LEAST_BUDGET = 2**27
_CHUNKS_PER_BUDGET = 16
"""A block may take as much memory as this many of the input's chunks."""


def denoised(pipeline: Pipeline, report: Callable[[Outcome], Any]) -> Array:
    """The result, in the chunks of the image. Each block calls `report` with its outcome."""
    image, settings = pipeline.job.image, pipeline.job.settings
    chunk = np.prod(image.chunksize) * checks.result_dtype(image.dtype).itemsize
    # Only the machine that gets a block knows its GPUs, and cuts it again if they are small.
    cuts = tiling(
        pipeline.plan("cpu"), max(_LEAST_BUDGET, _CHUNKS_PER_BUDGET * chunk), stretch=True
    )
    chunks = tuple(map(_sizes, cuts.shape, cuts.core, cuts.halo))
    depth = {axis: halo * (len(chunks[axis]) > 1) for axis, halo in enumerate(cuts.halo)}
    cores = [
        [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
        for sizes in chunks
    ]
    names = [name for name in PER_PIXEL if getattr(settings, name) is not None]
    given = [_in_chunks(getattr(settings, name), image.shape, chunks) for name in names]
    arrays = [da.overlap.overlap(a.rechunk(chunks), depth, "none") for a in (image, *given)]
    solved = da.map_blocks(
        functools.partial(
            _solve, settings.replace(**dict.fromkeys(names)), names, cores, depth, report
        ),
        *arrays,
        meta=image._meta.astype(checks.result_dtype(image.dtype)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", da.PerformanceWarning)
        return da.overlap.trim_internal(solved, depth, "none").rechunk(image.chunks)


def _in_chunks(array: Array, shape: tuple[int, ...], chunks: tuple[tuple[int, ...], ...]) -> Array:
    """`array` broadcast to `shape`, such that no task reads more of it than one chunk."""
    own = chunks[len(shape) - array.ndim :]
    own = tuple(sizes if size > 1 else (1,) for sizes, size in zip(own, array.shape, strict=True))
    lazy = array.rechunk(own) if checks.is_dask(array) else da.from_array(array, own, name=False)
    return da.broadcast_to(lazy, shape, chunks)


def _sizes(size: int, core: int, halo: int) -> tuple[int, ...]:
    """Nearly equal lengths, none shorter than the overlap, which Dask takes from one neighbour."""
    count = max(1, min(-(-size // core), size // max(halo, 1)))
    return tuple(size * (n + 1) // count - size * n // count for n in range(count))


def _solve(
    settings: Settings,
    names: list[str],
    cores: list[list[slice]],
    depth: dict[int, int],
    report: Callable[[Outcome], Any],
    image: Array,
    *arrays: Array,
    block_info: Any = None,
) -> Array:
    core = tuple(along[n] for along, n in zip(cores, block_info[0]["chunk-location"], strict=True))
    place = grown(core, depth, tuple(along[-1].stop for along in cores))
    settings = crop_settings(settings, place).replace(**dict(zip(names, arrays, strict=True)))
    result, outcome = solve_tile(image, settings, place, core, cut=any(depth.values()))
    report(outcome)
    return result
