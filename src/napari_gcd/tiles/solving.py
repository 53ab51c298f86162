"""Solving one tile, on whichever device is free on the machine that gets it."""

import sys
from contextlib import AbstractContextManager

import numpy as np

from napari_gcd.engine import planning
from napari_gcd.model import checks, evidence
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region, corner_of, intersect, relative_to
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import gpu_pool
from napari_gcd.tiles.tiling import tiling

_TOLERANCE_FRACTION = {True: 0.5, False: 0.01}
"""The fraction of the tolerance to which a tile is solved, keyed by whether it is plain denoising.

A seam shows a tile's worst pixel, not its mean error. With a blur or a robust fit the tolerance is
on the cost, which says less about each pixel, so the fraction is smaller.
"""


def solve_tile(
    image: Array, settings: Settings, region: Region, core: Region, *, is_partial: bool = True
) -> tuple[Array, Outcome]:
    """Solve one tile, and return its result, halo included, with the outcome.

    `image` holds, in memory, the pixels of `region` of the whole image. `core` is the region that
    the caller will keep. `is_partial` is false if the tile has no halo, and so needs no tighter
    tolerance. Tiles that run at the same time share the processor's cores.
    """
    with gpu_pool.device_for(settings.device, image) as device, share_cores():
        tighter = settings.replace(
            tol=settings.tol
            * _TOLERANCE_FRACTION[settings.is_l2_denoising or settings.deconvolves],
            device=device,
        )
        tile_settings = tighter if is_partial else settings.replace(device=device)
        pipeline = Pipeline(image, tile_settings, corner_of(region), relative_to(core, region))
        plan = pipeline.plan()
        with plan.device.active():
            fits = planning.fits(planning.job_bytes(plan, together=False), plan.device)
        return (
            pipeline.run()
            if fits
            else _solve_in_smaller_tiles(plan._replace(job=plan.job.replace(tol=tighter.tol)))
        )


def _solve_in_smaller_tiles(plan: planning.Plan) -> tuple[Array, Outcome]:
    """Split a tile that does not fit its device, and solve the smaller tiles one after another.

    This avoids falling back on a leaner and less exact solver. The outcome is that of the worst of
    the smaller tiles, with the pixel counts of all.
    """
    image, settings, _, corner, core = plan.job
    out, outcomes = np.empty_like(image, checks.result_dtype(image.dtype)), []
    for tile in tiling(plan, None).tiles():
        tile_corner = tuple(a + b for a, b in zip(corner, corner_of(tile.outer), strict=True))
        tile_core = relative_to(intersect(tile.core, core or tile.core), tile.outer)
        tile_settings = crop_settings(settings, tile.outer)
        result, outcome = Pipeline(image[tile.outer], tile_settings, tile_corner, tile_core).run()
        out[tile.core] = result[tile.inner]
        outcomes.append(outcome)
    worst = max(
        outcomes, key=lambda o: (not o.converged, bool(o.notice), o.needs_float64, o.iterations)
    )
    return out, worst._replace(
        pixel_counts=evidence.sum_counts(counts for o in outcomes for counts in o.pixel_counts)
    )


def share_cores() -> AbstractContextManager[None]:
    """Return a context in which a solve shares the CPU's cores with others that run beside it."""
    from napari_gcd.kernels.cpu import threads

    return threads.share_cores(_worker_threads())


def _worker_threads() -> int | None:
    """Return this process's number of threads if it is a worker of a Dask cluster, else None."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return int(distributed.get_worker().state.nthreads)
    except ValueError:
        return None
