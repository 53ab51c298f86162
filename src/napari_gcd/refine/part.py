"""What the second stage does to one part of an image: before its solve, and after it."""

import math

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks, regions
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import PixelCounts
from napari_gcd.model.interruption import slabs
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Part
from napari_gcd.model.problem import Problem
from napari_gcd.model.refinement import Refinement
from napari_gcd.noise import lone_pixels
from napari_gcd.refine.filters import refine


class RefinedPart:
    """Lone pixels are replaced before the solve, so that they spoil no neighbour. With the option
    `repair` off they get their own values back after it, as saturated pixels always do."""

    def __init__(self, job: Job, part: Part, y: Array, earlier: "RefinedPart | None") -> None:
        self._job, self._part, self._original = job, part, y
        self._chosen: Refinement = job.settings.for_channel("refinement", part.channel)
        self._active = bool(job.settings.for_channel("beta", part.channel))
        if earlier is not None and self._repeats(earlier):
            self._repairs: lone_pixels.Repairs = earlier._repairs
        else:
            self._repairs = self._find_repairs()
        self.y = lone_pixels.repaired(y, self._repairs)

    @property
    def counts(self) -> PixelCounts:
        """The counts in the part's share of the job's core."""
        job, layout = self._job, self._job.layout
        core = regions.overlap(job.core or regions.whole(layout.shape), self._part.region)
        inside = regions.within(core, self._part.region)
        box = tuple(slice(0, 1) if axis is None else inside[axis] for axis in layout.kernel_axes)
        counted = np.ones(self._repairs.values.size, bool)
        for at, cut in zip(self._repairs.at, box, strict=True):
            counted &= (at >= cut.start) & (at < cut.stop)
        saturated, pixels = 0, math.prod(regions.shape_of(core))
        if self._chosen.noise.saturation is not None and pixels:
            y, top = self.y[box], self._chosen.noise.saturation[0]
            saturated = sum(int((y[slab] == top).sum()) for slab in slabs(y.shape))
        first = (
            job.corner[layout.channel_axis] if job.corner and layout.channel_axis is not None else 0
        )
        repaired = int(counted.sum()) * job.settings.repair * bool(pixels)
        return PixelCounts(first + self._part.channel, pixels, repaired, saturated)

    def finish(self, problem: Problem, x: Array, kernels: Kernels) -> Array:
        """Return the refined picture for the minimiser `x`, which is used up."""
        result, xp = refine(self._job, self._part, problem, x, kernels), kernels.xp
        if self._chosen.noise.saturation and self._active:
            top, margin = self._chosen.noise.saturation
            for slab in slabs(result.shape):
                y, own = problem.y[slab], result[slab]
                xp.copyto(own, xp.minimum(own, top), where=y <= top)
                # The pull fades out over a second margin, so that the result has no jump.
                gap = top - own[at := y == top]
                own[at] = top - gap * xp.clip(gap / margin - 1, 0, 1)
        if not self._job.settings.repair and (index := self._repairs.at)[0].size:
            result[index] = kernels.put(checks.on_host(self._original[index]), result.dtype)
        if any(map(math.isfinite, problem.bounds)):
            xp.clip(result, *problem.bounds, out=result)
        return result

    def _repeats(self, earlier: "RefinedPart") -> bool:
        """Say whether `earlier` looked for the same faults in the same pixels."""
        return (
            earlier._job.image is self._job.image
            and (earlier._chosen, earlier._active) == (self._chosen, self._active)
            and earlier._job.settings.is_l2_denoising == self._job.settings.is_l2_denoising
            and earlier._job.settings.kappa is self._job.settings.kappa
        )

    def _find_repairs(self) -> lone_pixels.Repairs:
        chosen, layout, settings = self._chosen, self._job.layout, self._job.settings
        if chosen.noise.repair is None or not (self._active and settings.is_l2_denoising):
            return lone_pixels.Repairs.none(3)
        axes = [layout.axes[n] for n in chosen.noise.repair.axes]
        if min(layout.shape[axis] for axis in axes) < lone_pixels.LEAST_SIDE:
            return lone_pixels.Repairs.none(3)
        rule = chosen.noise.repair._replace(axes=tuple(map(layout.kernel_axes.index, axes)))
        found = lone_pixels.find(
            self._original, chosen.noise.variance_table, rule, chosen.noise.no_data
        )
        if settings.kappa is None or not found.values.size:
            return found
        kappa = checks.on_host(layout.to_kernel_axes(settings.kappa, self._part))
        smoothed = np.broadcast_to(kappa, self._part.shape)[found.at] > 0
        return lone_pixels.Repairs(tuple(at[smoothed] for at in found.at), found.values[smoothed])
