"""Running the passes of a refinement on one part: from the minimiser to the refined image."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from napari_gcd.engine.measures import penalty_on_noise, penalty_only
from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout, Part
from napari_gcd.model.passes import Gaussian, Minimiser, Spots, Wiener
from napari_gcd.model.problem import Problem
from napari_gcd.model.psf import gaussian_taps
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.model.wiener import Variance
from napari_gcd.refine import inpainting, wiener
from napari_gcd.refine.kernel_axes import axis_map_of, correlation_on, to_kernel_triple
from napari_gcd.refine.spot_recovery import SpotRecovery

_STRENGTH_EXPONENT = 0.6
"""The filters' variance grows with this power of the strength, so that the result follows beta
about as fast as the minimiser does."""
_IMPULSE_SIGMAS = 3.5
"""A pixel this many sigmas from a robust minimiser is an impulse. Noise gets so far at one pixel in
2000."""
_LOW_WEIGHT_FRACTION = 0.1
"""Below this fraction of the mean weight, a pixel's value gives way to the minimiser's."""
MAX_WIDENING = 2.0  # the largest factor by which a high strength widens a Gaussian pass
_LOCAL_MEAN_WIDTH = 3.0  # of the Gaussian for a local mean, which leaves a tenth of the noise
_AVERAGING_WIDTH = 2.0
"""The width of the Gaussian that averages the weights and kappa, for a patch's variance."""


def effective_strength(
    settings: Settings, layout: Layout, channel: int, refinement: Refinement
) -> float:
    """Return the penalty on noise over the data fit's cost of that noise.

    Unlike beta, this measure of strength can be compared between potentials.
    """
    sigma, delta = float(np.mean(refinement.noise.sigma)), settings.for_channel("delta", channel)
    model = penalty_only(settings, layout).replace(delta=delta and delta / sigma)
    scaling = sigma ** (settings.penalty_power - settings.fit_power)
    return settings.for_channel("beta", channel) * penalty_on_noise(model, 1.0) * scaling


class Filters:
    """The passes of a refinement on one part, with their inputs.

    In those inputs, every pixel that the filters must not see has been filled in.
    """

    def __init__(
        self,
        job: Job,
        part: Part,
        problem: Problem,
        x: Array,
        refinement: Refinement,
        variance_factor: float,
        kernels: Kernels,
    ) -> None:
        self._problem, self._kernels, self._x = problem, kernels, x
        self.xp = kernels.xp
        self._robust = not job.settings.is_l2_denoising
        self._refinement = refinement
        self._variance = Variance.of(
            refinement.noise.brightness, refinement.noise.sigma, variance_factor
        )
        layout = job.layout
        axis_map = axis_map_of(layout)
        self._axis_map, self._variance_factor = axis_map, variance_factor
        self._wieners = [
            dataclasses.replace(step, patch=to_kernel_triple(step.patch, axis_map, 1))
            for step in refinement.passes_of(Wiener)
        ]
        self._sides = to_kernel_triple(refinement.passes_of(Wiener)[0].patch, axis_map, 1)
        self._corner = to_kernel_triple(
            [job.corner[axis] if job.corner else 0 for axis in layout.axes], axis_map, 0
        )
        self._correlation = correlation_on(refinement.noise, axis_map)
        self.valid = self._find_valid_pixels()
        self._variance_scale = self._local_variance_scale()
        if (factors := _frame_factors(job, part, refinement)) is not None:
            scale = self.xp.ones_like(x) if self._variance_scale is None else self._variance_scale
            self._variance_scale = scale * kernels.put(factors, x.dtype)
        self.pilot = x
        if self.valid is not None:
            self.pilot = inpainting.inpaint(
                x, self.valid, self._sides, self._variance.offset, kernels
            )
        self.y = self._trusted_data()

    @classmethod
    def of(
        cls, job: Job, part: Part, problem: Problem, x: Array, kernels: Kernels
    ) -> "Filters | None":
        """Return the filters for a part's minimiser `x`, or None if there is nothing to refine."""
        refinement: Refinement = job.settings.for_channel("refinement", part.channel)
        strength = effective_strength(job.settings, job.layout, part.channel, refinement)
        lo, hi = problem.data_range
        if not (strength and refinement.strength and lo < hi):
            return None
        variance_factor = (strength / refinement.strength) ** _STRENGTH_EXPONENT
        return cls(job, part, problem, x, refinement, variance_factor, kernels)

    def blend(self) -> Array:
        """Return the weighted sum of the passes. It overwrites `pilot`."""
        refinement, combine = self._refinement, self._kernels.combine
        # The sum is built in the pilot's array, which the first Wiener pass has read by then.
        total = self.pilot
        total_weight = sum(step.weight for step in refinement.passes_of(Minimiser))
        weights = np.trim_zeros([step.weight for step in refinement.passes_of(Wiener)], "b")
        for weight, filtered in zip(weights, self.wiener_passes(), strict=False):
            combine(weight, filtered, total_weight, total)
            total_weight = 1
        filtered = None
        for gaussian in refinement.passes_of(Gaussian):
            if gaussian.weight:
                combine(gaussian.weight, self.blurred(gaussian.widths), total_weight, total)
                total_weight = 1
        return total

    def pilot_and_variance(self, unit: float) -> tuple[Array, Array]:
        """Return a pilot for a joint axis, and the noise's variance at it, over `unit` squared.

        Where photons are few, the minimiser is too dark, as a median would be. Many frames show
        that bias, so this pilot has the local mean of the data.
        """
        taps = [gaussian_taps(0 if n is None else _LOCAL_MEAN_WIDTH) for n in self._axis_map]
        pilot = self._kernels.separable(self.y - self.pilot, taps, True)
        pilot += self.pilot
        variance = self._kernels.variance_map(pilot, self._variance)
        variance *= (self._variance.unit / unit) ** 2
        if self._variance_scale is not None:
            variance *= self._variance_scale
        return pilot, variance

    def wiener_passes(self) -> Iterator[Array]:
        """Yield each Wiener pass's result. Each is the pilot of the next pass."""
        pilot = self.pilot
        for spec in wiener.passes(
            pilot.shape, self._corner, self._wieners, self._correlation, self._variance
        ):
            yield (pilot := self._kernels.wiener_filter(self.y, pilot, self._variance_scale, spec))

    def blurred(self, widths: Sequence[float]) -> Array:
        """Return the noisy image under a Gaussian filter.

        The filter widens with the strength, and fades out where kappa^2 / w is small.
        """
        factor = min(math.sqrt(self._variance_factor), MAX_WIDENING)
        taps = [gaussian_taps(0 if n is None else factor * widths[n]) for n in self._axis_map]
        blurred = self._kernels.separable(self.y, taps, True)
        if self._variance_scale is None:
            return blurred
        return self.y + self._kernels.xp.minimum(self._variance_scale, 1) * (blurred - self.y)

    def fill_invalid(self, x: Array) -> Array:
        """Return `x` with the pilot's values at the pixels that are not valid."""
        return x if self.valid is None else self._kernels.xp.where(self.valid, x, self.pilot)

    def finish(self, result: Array, *, spots: bool = True) -> Array:
        """Recover the spots in `result`, restore the pixels that are not valid, and return it.

        Without `spots`, they are taken to have been recovered already.
        """
        problem, xp = self._problem, self._kernels.xp
        for step in self._refinement.passes_of(Spots) if spots and not self._robust else ():
            recovery = SpotRecovery(self._sides, self._correlation, self._variance, self._kernels)
            recovery.recover(result, self.y, self._variance_scale, sums=step.sums)
        if self.valid is not None:
            xp.copyto(result, self._x, where=~self.valid)
        if self._blank is not None:
            xp.copyto(result, problem.y, where=self._blank)
        return result

    def _find_valid_pixels(self) -> Array | None:
        """Return the mask of the pixels that the filters may see, or None for all. Set `_blank`.

        In the result, the other pixels keep the minimiser's value, or their own if they are blank.
        """
        problem, xp = self._problem, self._kernels.xp
        blanks = [
            inpainting.padding_mask(problem.y, v, self._sides, self._kernels)
            for v in self._refinement.noise.padding
        ]
        blanks += [problem.y == value for value in self._refinement.noise.no_data]
        self._blank = functools.reduce(operator.or_, blanks) if blanks else None
        masks = [array > 0 for array in (problem.weights, problem.kappa) if array is not None]
        masks += [] if problem.has_all_pixels else [xp.isfinite(problem.y)]
        masks += [] if self._blank is None else [~self._blank]
        valid = functools.reduce(operator.and_, masks) if masks else None
        return None if valid is None or bool(valid.all()) else valid

    def _local_variance_scale(self) -> Array | None:
        """Return the factor on the variance at each pixel, or None if it is 1 everywhere.

        It follows kappa^2 / w, as the minimiser's strength does.
        """
        problem, kernels, xp = self._problem, self._kernels, self._kernels.xp
        if problem.weights is None and problem.kappa is None:
            return None
        taps = [gaussian_taps(_AVERAGING_WIDTH if side > 1 else 0) for side in self._sides]
        valid = (
            xp.ones_like(problem.y) if self.valid is None else self.valid.astype(problem.y.dtype)
        )
        numerator, denominator = (
            kernels.separable(valid if array is None else valid * array**power, taps, True)
            for array, power in ((problem.kappa, 2), (problem.weights, 1))
        )
        return (
            self._refinement.weighting
            * xp.where(denominator > 0, numerator, 1)
            / xp.where(denominator > 0, denominator, 1)
        )

    def _trusted_data(self) -> Array:
        """Return y, with the pilot in place of invalid pixels, low weights and impulses."""
        problem, xp, y = self._problem, self._kernels.xp, self._problem.y
        if self.valid is not None:
            y = xp.where(self.valid, y, self.pilot)
        if problem.weights is not None:
            low_weight = _LOW_WEIGHT_FRACTION * (
                self._refinement.mean_weight or problem.mean_weight
            )
            y = xp.where(
                problem.weights < low_weight,
                self.pilot + (y - self.pilot) * (problem.weights / low_weight),
                y,
            )
        if self._robust:
            knots = (
                self._kernels.put(np.array(k), y.dtype)
                for k in (self._refinement.noise.brightness, self._refinement.noise.sigma)
            )
            y = xp.where(
                abs(y - self.pilot) > _IMPULSE_SIGMAS * xp.interp(self.pilot, *knots), self.pilot, y
            )
        return y


def _frame_factors(job: Job, part: Part, refinement: Refinement) -> np.ndarray | None:
    """Return the factors on the variance of the part's frames, if they fit the joint axis."""
    joint, axis = refinement.joint, job.layout.joint_axis
    if joint is None or axis is None or len(joint.factors) != job.layout.shape[axis]:
        return None
    return np.reshape(joint.factors[part.region[axis]], (-1, 1, 1))
