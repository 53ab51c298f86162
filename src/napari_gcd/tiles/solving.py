"""Solving one block, on whatever the machine that gets it has free."""

import sys
from contextlib import AbstractContextManager

import numpy as np

from napari_gcd.engine import planning
from napari_gcd.model import checks, evidence
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region, corner_of, overlap, within
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import gpu_pool
from napari_gcd.tiles.tiling import tiling

_TIGHTER = {True: 0.5, False: 0.01}
"""A block is solved to this share of the tolerance: its worst pixel counts, not the mean. Unless
the model is plain, the tolerance is on the cost, which says less of each pixel."""


def solve_tile(
    image: Array, settings: Settings, region: Region, core: Region, *, cut: bool = True
) -> tuple[Array, Outcome]:
    """Solve `region`, which is in memory. Of it, `core` is kept.

    Blocks that run at the same time divide the processor's cores.
    """
    with gpu_pool.device_for(settings.device, image) as device, share_cores():
        tighter = settings.replace(
            tol=settings.tol * _TIGHTER[settings.is_l2_denoising], device=device
        )
        own = tighter if cut else settings.replace(device=device)
        pipeline = Pipeline(image, own, corner_of(region), within(core, region))
        plan = pipeline.plan()
        with plan.device.active():
            fits = planning.fits(planning.job_bytes(plan, together=False), plan.device)
        return (
            pipeline.run()
            if fits
            else _in_pieces(plan._replace(job=plan.job.replace(tol=tighter.tol)))
        )


def _in_pieces(plan: planning.Plan) -> tuple[Array, Outcome]:
    """Cut a block again, in place of solving it by a leaner and less exact method."""
    image, settings, _, corner, core = plan.job
    out, outcomes = np.empty_like(image, checks.result_dtype(image.dtype)), []
    for piece in tiling(plan, None).tiles():
        start = tuple(a + b for a, b in zip(corner, corner_of(piece.outer), strict=True))
        kept = within(overlap(piece.core, core or piece.core), piece.outer)
        own = crop_settings(settings, piece.outer)
        result, outcome = Pipeline(image[piece.outer], own, start, kept).run()
        out[piece.core] = result[piece.inner]
        outcomes.append(outcome)
    worst = max(
        outcomes, key=lambda o: (not o.converged, bool(o.notice), o.needs_float64, o.iterations)
    )
    return out, worst._replace(
        pixel_counts=evidence.sum_counts(t for o in outcomes for t in o.pixel_counts)
    )


def share_cores() -> AbstractContextManager[None]:
    from napari_gcd.kernels.cpu import threads

    return threads.sharing(_worker_threads())


def _worker_threads() -> int | None:
    """How many cores belong to this process, if it is a worker of a Dask cluster."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        return int(distributed.get_worker().state.nthreads)
    except ValueError:
        return None
