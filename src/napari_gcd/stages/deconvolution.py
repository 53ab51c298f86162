"""The automatic deconvolution: each part is denoised, and the solver then undoes its blur."""

import collections
import functools
import math
import operator
from collections.abc import Iterator

import numpy as np

from napari_gcd.engine import planning
from napari_gcd.engine.planning import Plan
from napari_gcd.engine.run import solve
from napari_gcd.engine.stage import Halo, Solved, Stage, StageRun, halo
from napari_gcd.kernels import devices
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks, regions
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import PixelCounts
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Part, crop_settings
from napari_gcd.refine import inpainting
from napari_gcd.stages.minimisation import MinimisationStage
from napari_gcd.stages.refinement import RefinementStage

_DENOISING = MinimisationStage(), RefinementStage()
_MAX_REACH = 48
"""A tile's halo grows by twice the PSF's radius, up to this many pixels. Light from further away is
a smooth haze, which the tile's estimate of the subject beyond its edges accounts for."""
_PREVIEW_HALO = 16  # in pixels: the core of most PSFs


class DeconvolutionStage(Stage):
    def reach(self, job: Job, earlier: Halo) -> Halo:
        layout = job.layout
        denoising = halo(_DENOISING, job.replace_all(job.settings.without_blur()))
        radii = [
            psf.in_image_order(layout.user_axes).radii(len(layout.axes))
            for psf in job.settings.psfs
        ]
        return {
            axis: denoising[axis] + min(2 * radius, _MAX_REACH)
            for axis, radius in zip(layout.axes, np.max(radii, axis=0).tolist(), strict=True)
        }

    def preview_reach(self, job: Job, earlier: Halo) -> Halo:
        return dict.fromkeys(job.layout.axes, _PREVIEW_HALO)

    def work_arrays(self, job: Job, solver_arrays: float) -> float:
        return solver_arrays

    def begin(self, job: Job, earlier: StageRun | None) -> StageRun:
        return _DeconvolutionRun(job)


class _DeconvolutionRun:
    """Denoises each part, and hides its padding and its sentinels from the solver."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.pixel_counts: list[PixelCounts] = []
        self._blanks: collections.deque[tuple[Array, Array] | None] = collections.deque()
        """For each part that is not finished: the mask of its blank pixels, and their values."""

    def prepare(self, part: Part, y: Array) -> Array:
        job, layout = self._job, self._job.layout
        device = devices.select(job.settings.device, job.image)
        offset = job.corner or (0,) * len(layout.shape)
        core = regions.intersect(job.core or part.region, part.region)
        denoising = Job.of(
            layout.to_image_axes(y, part),
            crop_settings(job.settings, part.region).without_blur(),
            tuple(np.add(offset, regions.corner_of(part.region)).tolist()),
            regions.relative_to(core, part.region),
        )
        result, outcome = solve(Plan(denoising, planning.method_for(denoising), device, _DENOISING))
        self.pixel_counts += outcome.pixel_counts
        kernels, dtype = device.kernels, checks.result_dtype(job.image.dtype)
        denoised = kernels.put(result.reshape(part.shape), dtype)
        noise = job.settings.for_channel("refinement", part.channel).noise
        if not (noise.padding or noise.no_data):
            self._blanks.append(None)
            return denoised
        y = kernels.put(y, dtype)
        masks = [inpainting.padding_mask(y, value, part.shape, kernels) for value in noise.padding]
        blank = functools.reduce(operator.or_, masks + [y == value for value in noise.no_data])
        self._blanks.append((blank, y[blank]))
        return kernels.xp.where(blank, math.nan, denoised)

    def finish(self, solved: Iterator[Solved], kernels: Kernels) -> Iterator[Array]:
        for _, x in solved:
            if blanks := self._blanks.popleft():
                x[blanks[0]] = blanks[1]
            yield x
