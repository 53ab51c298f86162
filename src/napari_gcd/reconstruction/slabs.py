"""Reconstruction in overlapping slabs through Dask, for scans in which each row sees one slice."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_gcd.engine import planning
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction import run
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.tiles import gpu_pool
from napari_gcd.tiles.solving import share_cores
from napari_gcd.tiles.tiling import Tile, Tiling

_TYPICAL_HALO = 10
"""In slices. In trials at a typical strength, the effect of a slab's end fell below 0.3% of the
peak within this distance. At higher strengths the distance grew with the strength's square root."""
_CHUNK_SLICES, _CHUNK_SIDE = 8, 256
"""The number of slices in a stored chunk, and its side in pixels."""
_SLAB_TOL_FACTOR = 0.5
"""Slabs are solved to this fraction of the tolerance, since a seam shows the worst voxel's error
and not the mean error."""


def tiling(
    scan: Scan, settings: Settings, budget: float, *, may_exceed_budget: bool = False
) -> Tiling:
    """Return a tiling into slabs that take `budget` bytes each.

    With `may_exceed_budget`, a slab may take more, so that its core is as thick as its two halos.
    """
    rows, halo_slices = scan.beam.rows, halo(scan, settings)
    max_slices = int(budget * rows / run.bytes_needed(scan, settings))
    core = (
        rows
        if max_slices >= rows
        else max(max_slices - 2 * halo_slices, 2 * halo_slices * may_exceed_budget)
    )
    if core < 1:
        raise planning.TooLarge(
            f"Slabs must overlap by {halo_slices} slices, and the thinnest takes "
            f"{planning.format_bytes(budget * (1 + 2 * halo_slices) / max(max_slices, 1))}, where "
            f"there is {planning.format_bytes(budget)}. Allow more memory, or bin the projections."
        )
    chunk_slices, (_, *sides) = min(core, _CHUNK_SLICES), scan.shape
    core = rows if core >= rows else core // chunk_slices * chunk_slices
    chunks = chunk_slices, *(min(side, _CHUNK_SIDE) for side in sides)
    return Tiling(scan.shape, (core, *sides), (halo_slices * (core < rows), 0, 0), chunks)


def halo(scan: Scan, settings: Settings) -> int:
    """Return the number of slices by which a slab must extend beyond its core on each side."""
    rows = scan.typical_slices(1)
    slice_settings = crop_settings(settings, (rows, slice(None), slice(None)))
    slice_settings = slice_settings.replace(initial=None, device="cpu")
    slice_scan = scan.slices(rows.start, rows.stop)
    strength = run.Reconstruction(slice_scan, slice_settings).relative_strength
    if slice_settings.kappa is not None:
        strength *= float(checks.on_host(slice_settings.kappa).max()) ** 2
    return min(scan.beam.rows, math.ceil(_TYPICAL_HALO * math.sqrt(max(strength, 1))))


def lazy_volume(
    scan: Scan, settings: Settings, slab_tiling: Tiling, report: Callable[[Outcome], Any]
) -> Array:
    """Return the volume as a Dask array with a chunk for each slab. Computing a slab calls `report`
    with the slab's outcome."""
    import dask.array as da

    slabs = []
    for tile in slab_tiling.tiles():
        shape = (tile.core[0].stop - tile.core[0].start, *scan.shape[1:])
        reported = _delayed(_report_outcome)(delayed_slab(scan, settings, tile), report)
        slabs.append(da.from_delayed(reported, shape, scan.dtype))
    return da.concatenate(slabs)


def delayed_slab(
    scan: Scan, settings: Settings, tile: Tile, progress: Callable[[float], Any] | None = None
) -> Any:
    """Return a Dask task that gives a slab's core and its outcome."""
    slab_scan = scan.slices(tile.outer[0].start, tile.outer[0].stop)
    settings = crop_settings(settings, tile.outer)
    if tile.core != tile.outer:
        settings = settings.replace(tol=_SLAB_TOL_FACTOR * settings.tol)
    scalar_settings = settings.replace(kappa=None, initial=None)
    solve = functools.partial(
        _solve_slab, slab_scan.beam, slab_scan.shape, scalar_settings, tile, progress
    )
    return _delayed(solve)(slab_scan.y, slab_scan.weights, settings.kappa, settings.initial)


def _delayed(function: Callable[..., Any]) -> Any:
    import dask

    return dask.delayed(function, pure=False)


def _solve_slab(
    beam: Any,
    shape: tuple[int, ...],
    settings: Settings,
    tile: Tile,
    progress: Any,
    *arrays: Array,
) -> tuple[np.ndarray, Outcome]:
    """Return a slab's core and its outcome. `arrays` are y, weights, kappa and initial."""
    y, weights, kappa, initial = arrays
    with gpu_pool.device_for(settings.device, y) as device, share_cores():
        settings = settings.replace(kappa=kappa, initial=initial, device=device)
        reconstruction = run.Reconstruction(Scan(y, weights, beam, shape), settings)
        core = np.array(checks.on_host(reconstruction.finish(progress)[tile.inner]))
        outcome, used_device = reconstruction.outcome, reconstruction.device
        del reconstruction
        used_device.release()
    return core, outcome


def _report_outcome(
    solved: tuple[np.ndarray, Outcome], report: Callable[[Outcome], Any]
) -> np.ndarray:
    """Pass a solved slab's outcome to `report`, and return the slab's core."""
    report(solved[1])
    return solved[0]
