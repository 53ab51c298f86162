"""A scan whose rows are scans of their own slices, in overlapping slabs through Dask."""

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

_HALO = 10
"""Slices. In trials, a cut's effect fell below 0.3% of the peak within this many at a typical
strength, and within a number that grew with the square root of a higher one."""
_GRAIN, _CHUNK = 8, 256  # the slices and the side of a stored chunk
_TIGHTER = 0.5  # of the tolerance: a slab's worst voxel counts, not the mean


def tiling(scan: Scan, settings: Settings, budget: float, *, stretch: bool = False) -> Tiling:
    """Slabs that take `budget` bytes each. With `stretch`, more if their overlap demands it."""
    rows, margin = scan.beam.rows, halo(scan, settings)
    fitting = int(budget * rows / run.bytes_needed(scan, settings))
    core = rows if fitting >= rows else max(fitting - 2 * margin, 2 * margin * stretch)
    if core < 1:
        raise planning.TooLarge(
            f"Slabs must overlap by {margin} slices, and the thinnest takes "
            f"{planning.format_bytes(budget * (1 + 2 * margin) / max(fitting, 1))}, where there is "
            f"{planning.format_bytes(budget)}. Allow more memory, or bin the projections."
        )
    grain, (_, *sides) = min(core, _GRAIN), scan.shape
    core = rows if core >= rows else core // grain * grain
    chunks = grain, *(min(side, _CHUNK) for side in sides)
    return Tiling(scan.shape, (core, *sides), (margin * (core < rows), 0, 0), chunks)


def halo(scan: Scan, settings: Settings) -> int:
    rows = scan.typical_slices(1)
    one = crop_settings(settings, (rows, slice(None), slice(None))).replace(
        initial=None, device="cpu"
    )
    strength = run.Reconstruction(scan.slices(rows.start, rows.stop), one).relative_strength
    strength *= 1 if one.kappa is None else float(checks.on_host(one.kappa).max()) ** 2
    return min(scan.beam.rows, math.ceil(_HALO * math.sqrt(max(strength, 1))))


def lazily(scan: Scan, settings: Settings, cuts: Tiling, report: Callable[[Outcome], Any]) -> Array:
    """The volume, with a chunk for each slab. Each calls `report` with its outcome."""
    import dask.array as da

    slabs = []
    for block in cuts.tiles():
        shape = (block.core[0].stop - block.core[0].start, *scan.shape[1:])
        reported = _delayed(_reported)(delayed_slab(scan, settings, block), report)
        slabs.append(da.from_delayed(reported, shape, scan.dtype))
    return da.concatenate(slabs)


def delayed_slab(
    scan: Scan, settings: Settings, block: Tile, progress: Callable[[float], Any] | None = None
) -> Any:
    """A Dask task that gives a slab's core, and its outcome."""
    own, settings = (
        scan.slices(block.outer[0].start, block.outer[0].stop),
        crop_settings(settings, block.outer),
    )
    if block.core != block.outer:
        settings = settings.replace(tol=_TIGHTER * settings.tol)
    bare = settings.replace(kappa=None, initial=None)
    solve = functools.partial(_solved, own.beam, own.shape, bare, block, progress)
    return _delayed(solve)(own.y, own.weights, settings.kappa, settings.initial)


def _delayed(function: Callable[..., Any]) -> Any:
    import dask

    return dask.delayed(function, pure=False)


def _solved(
    beam: Any,
    shape: tuple[int, ...],
    settings: Settings,
    block: Tile,
    progress: Any,
    *arrays: Array,
) -> tuple[np.ndarray, Outcome]:
    y, weights, kappa, initial = arrays
    with gpu_pool.device_for(settings.device, y) as device, share_cores():
        settings = settings.replace(kappa=kappa, initial=initial, device=device)
        reconstruction = run.Reconstruction(Scan(y, weights, beam, shape), settings)
        core = np.array(checks.on_host(reconstruction.finish(progress)[block.inner]))
        outcome, card = reconstruction.outcome, reconstruction.device
        del reconstruction
        card.release()
    return core, outcome


def _reported(solved: tuple[np.ndarray, Outcome], report: Callable[[Outcome], Any]) -> np.ndarray:
    report(solved[1])
    return solved[0]
