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


class RefinedPart:
    """One part, whose lone pixels are repaired before the solve and which is refined after it.

    Lone pixels are replaced first so that they spoil no neighbour. With the option `repair` off
    they get their own values back in the end, as saturated pixels do.
    """

    def __init__(self, job: Job, part: Part, y: Array, earlier: "RefinedPart | None") -> None:
        self._job, self.part, self._original = job, part, y
        self._refinement: Refinement = job.settings.for_channel("refinement", part.channel)
        self._active = bool(job.settings.for_channel("beta", part.channel))
        if earlier is not None and self._has_same_repairs(earlier):
            self._repairs: lone_pixels.Repairs = earlier._repairs
        else:
            self._repairs = self._find_repairs()
        self.y = lone_pixels.apply_repairs(y, self._repairs)
        self.counts = self._count()

    def _count(self) -> PixelCounts:
        """Count the repaired and saturated pixels, where the part overlaps the job's core."""
        job, layout = self._job, self._job.layout
        core = regions.intersect(job.core or regions.whole(layout.shape), self.part.region)
        inside = regions.relative_to(core, self.part.region)
        box = tuple(slice(0, 1) if axis is None else inside[axis] for axis in layout.kernel_axes)
        counted = np.ones(self._repairs.values.size, bool)
        for at, span in zip(self._repairs.at, box, strict=True):
            counted &= (at >= span.start) & (at < span.stop)
        saturated, pixels = 0, math.prod(regions.shape_of(core))
        if self._refinement.noise.saturation is not None and pixels:
            y, saturation = self.y[box], self._refinement.noise.saturation[0]
            saturated = sum(int((y[slab] == saturation).sum()) for slab in slabs(y.shape))
        first_channel = (
            job.corner[layout.channel_axis] if job.corner and layout.channel_axis is not None else 0
        )
        repaired = int(counted.sum()) * job.settings.repair * bool(pixels)
        return PixelCounts(first_channel + self.part.channel, pixels, repaired, saturated)

    def finish(self, problem: Problem, result: Array, kernels: Kernels) -> Array:
        """Return the filters' `result` with its saturated and spared pixels back, within bounds.

        The part's pixels are dropped, so that a long series does not pile up in memory.
        """
        xp, original, self._original, self.y = kernels.xp, self._original, None, None
        if self._refinement.noise.saturation and self._active:
            saturation, margin = self._refinement.noise.saturation
            for slab in slabs(result.shape):
                y, refined = problem.y[slab], result[slab]
                xp.copyto(refined, xp.minimum(refined, saturation), where=y <= saturation)
                # Saturated pixels whose result is within the margin go back to the saturation
                # value. That pull fades out over a second margin, so that the result has no jump.
                gap = saturation - refined[at := y == saturation]
                refined[at] = saturation - gap * xp.clip(gap / margin - 1, 0, 1)
        if not self._job.settings.repair and (index := self._repairs.at)[0].size:
            result[index] = kernels.put(checks.on_host(original[index]), result.dtype)
        if any(map(math.isfinite, problem.bounds)):
            xp.clip(result, *problem.bounds, out=result)
        return result

    def _has_same_repairs(self, earlier: "RefinedPart") -> bool:
        """Say whether `earlier` looked for the same faults in the same pixels."""
        return (
            earlier._job.image is self._job.image
            and (earlier._refinement, earlier._active) == (self._refinement, self._active)
            and earlier._job.settings.is_l2_denoising == self._job.settings.is_l2_denoising
            and earlier._job.settings.kappa is self._job.settings.kappa
        )

    def _find_repairs(self) -> lone_pixels.Repairs:
        refinement, layout, settings = self._refinement, self._job.layout, self._job.settings
        if refinement.noise.repair is None or not (self._active and settings.is_l2_denoising):
            return lone_pixels.Repairs.none(3)
        axes = [layout.axes[n] for n in refinement.noise.repair.axes]
        if min(layout.shape[axis] for axis in axes) < lone_pixels.MIN_SIDE:
            return lone_pixels.Repairs.none(3)
        rule = refinement.noise.repair._replace(axes=tuple(map(layout.kernel_axes.index, axes)))
        repairs = lone_pixels.find(
            self._original, refinement.noise.variance_table, rule, refinement.noise.no_data
        )
        if settings.kappa is None or not repairs.values.size:
            return repairs
        kappa = checks.on_host(layout.to_kernel_axes(settings.kappa, self.part))
        smoothed = np.broadcast_to(kappa, self.part.shape)[repairs.at] > 0
        return lone_pixels.Repairs(
            tuple(at[smoothed] for at in repairs.at), repairs.values[smoothed]
        )
