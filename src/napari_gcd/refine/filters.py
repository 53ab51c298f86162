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
from napari_gcd.model.noise_model import Stripes
from napari_gcd.model.passes import Gaussian, Minimiser, Spots, Wiener
from napari_gcd.model.problem import Problem
from napari_gcd.model.psf import gaussian_taps
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.model.wiener import Triple, Variance
from napari_gcd.noise.power import Correlation
from napari_gcd.refine import inpainting, wiener
from napari_gcd.refine.spot_recovery import SpotRecovery

_RESPONSE = 0.6
"""The variance is taken to grow with this power of beta, so that the result follows it about as
fast as the minimiser does."""
_IMPULSE = 3.5  # deviations from a robust minimiser, which noise passes at one pixel in 2000
_WEAK = 0.1  # below this share of the mean weight, a pixel's value gives way to the minimiser's
MAX_WIDENING = 2.0  # times its chosen width: the most that a high strength widens the Gaussian
_LOCAL = 2.0  # the width over which weights and kappa are averaged, for a block's variance


def refine(job: Job, part: Part, problem: Problem, x: Array, kernels: Kernels) -> Array:
    """Return the refined image of one part, given its minimiser `x`, which is overwritten."""
    refinement: Refinement = job.settings.for_channel("refinement", part.channel)
    strength = effective_strength(job.settings, job.layout, part.channel, refinement)
    if not (strength and refinement.strength and problem.data_range[0] < problem.data_range[1]):
        return x
    variance_factor = (strength / refinement.strength) ** _RESPONSE
    filters = Filters(job, part, problem, x, refinement, variance_factor, kernels)
    # The sum is built in the minimiser's array, which the first Wiener pass has read by then.
    total = filters.pilot
    total_weight = sum(each.weight for each in refinement.passes_of(Minimiser))
    weights = np.trim_zeros([each.weight for each in refinement.passes_of(Wiener)], "b")
    for weight, filtered in zip(weights, filters.wiener_passes(), strict=False):
        kernels.combine(weight, filtered, total_weight, total)
        total_weight = 1
    filtered = None
    for gaussian in refinement.passes_of(Gaussian):
        if gaussian.weight:
            kernels.combine(gaussian.weight, filters.blurred(gaussian.widths), total_weight, total)
            total_weight = 1
    return filters.finish(total)


def effective_strength(
    settings: Settings, layout: Layout, channel: int, refinement: Refinement
) -> float:
    """The penalty on noise over the data fit's cost of it: a strength that suits any potential."""
    sigma, delta = float(np.mean(refinement.noise.sigma)), settings.for_channel("delta", channel)
    model = penalty_only(settings, layout).replace(delta=delta and delta / sigma)
    scaling = sigma ** (settings.penalty_power - settings.fit_power)
    return settings.for_channel("beta", channel) * penalty_on_noise(model, 1.0) * scaling


class Filters:
    """The inputs of the passes, in which every pixel that they must not see has been filled in."""

    def __init__(
        self,
        job: Job,
        part: Part,
        problem: Problem,
        x: Array,
        refinement: Refinement,
        strength: float,
        kernels: Kernels,
    ) -> None:
        self._problem, self._kernels, self._x, self._robust = (
            problem,
            kernels,
            x,
            not job.settings.is_l2_denoising,
        )
        self._refinement = refinement
        self._variance = Variance.of(refinement.noise.brightness, refinement.noise.sigma, strength)
        layout = job.layout
        axis_map = [
            layout.axes.index(axis) if axis in layout.axes else None for axis in layout.kernel_axes
        ]
        self._axis_map, self._strength = axis_map, strength
        self._wieners = [
            dataclasses.replace(each, patch=_triple(each.patch, axis_map, 1))
            for each in refinement.passes_of(Wiener)
        ]
        self._sides = _triple(refinement.passes_of(Wiener)[0].patch, axis_map, 1)
        self._corner = _triple(
            [job.corner[axis] if job.corner else 0 for axis in layout.axes], axis_map, 0
        )
        self._correlation = Correlation(
            _on_kernel_axes(np.array(refinement.noise.spectrum), axis_map),
            tuple(
                Stripes(tuple(slot for slot, n in enumerate(axis_map) if n in along), variance)
                for along, variance in refinement.noise.stripes
            ),
        )
        self._known = self._known_pixels()
        self._scale = self._local_scale()
        self.pilot = x
        if self._known is not None:
            self.pilot = inpainting.filled(
                x, self._known, self._sides, self._variance.offset, kernels
            )
        self._y = self._trusted_data()

    def wiener_passes(self) -> Iterator[Array]:
        """The result of each pass. The first has `pilot` for its pilot, and the others the last."""
        pilot = self.pilot
        for spec in wiener.passes(
            pilot.shape, self._corner, self._wieners, self._correlation, self._variance
        ):
            yield (pilot := self._kernels.wiener_filter(self._y, pilot, self._scale, spec))

    def blurred(self, widths: Sequence[float]) -> Array:
        """The noisy image under a Gaussian, which widens with the strength and fades with kappa."""
        factor = min(math.sqrt(self._strength), MAX_WIDENING)
        taps = [gaussian_taps(0 if n is None else factor * widths[n]) for n in self._axis_map]
        blurred = self._kernels.separable(self._y, taps, True)
        if self._scale is None:
            return blurred
        return self._y + self._kernels.xp.minimum(self._scale, 1) * (blurred - self._y)

    def filled(self, x: Array) -> Array:
        """Return `x` with the pilot's values at the pixels that take no part."""
        return x if self._known is None else self._kernels.xp.where(self._known, x, self.pilot)

    def finish(self, result: Array) -> Array:
        problem, xp = self._problem, self._kernels.xp
        for spots in () if self._robust else self._refinement.passes_of(Spots):
            recovery = SpotRecovery(self._sides, self._correlation, self._variance, self._kernels)
            recovery.recover(result, self._y, self._scale, sums=spots.sums)
        if self._known is not None:
            xp.copyto(result, self._x, where=~self._known)
        if self._blank is not None:
            xp.copyto(result, problem.y, where=self._blank)
        return result

    def _known_pixels(self) -> Array | None:
        """The mask of the pixels that take part, or None for all. The rest keep the minimiser's
        value, or their own if they are blank."""
        problem, xp = self._problem, self._kernels.xp
        blanks = [
            inpainting.padded(problem.y, v, self._sides, self._kernels)
            for v in self._refinement.noise.padding
        ]
        blanks += [problem.y == value for value in self._refinement.noise.no_data]
        self._blank = functools.reduce(operator.or_, blanks) if blanks else None
        masks = [array > 0 for array in (problem.weights, problem.kappa) if array is not None]
        masks += [] if problem.has_all_pixels else [xp.isfinite(problem.y)]
        masks += [] if self._blank is None else [~self._blank]
        known = functools.reduce(operator.and_, masks) if masks else None
        return None if known is None or bool(known.all()) else known

    def _local_scale(self) -> Array | None:
        """kappa^2 / w, by which the minimiser's strength varies too."""
        problem, kernels, xp = self._problem, self._kernels, self._kernels.xp
        if problem.weights is None and problem.kappa is None:
            return None
        taps = [gaussian_taps(_LOCAL if side > 1 else 0) for side in self._sides]
        known = (
            xp.ones_like(problem.y) if self._known is None else self._known.astype(problem.y.dtype)
        )
        above, below = (
            kernels.separable(known if array is None else known * array**power, taps, True)
            for array, power in ((problem.kappa, 2), (problem.weights, 1))
        )
        return (
            self._refinement.weighting
            * xp.where(below > 0, above, 1)
            / xp.where(below > 0, below, 1)
        )

    def _trusted_data(self) -> Array:
        """y, with the pilot in place of what is unknown, of little weight, or an impulse."""
        problem, xp, y = self._problem, self._kernels.xp, self._problem.y
        if self._known is not None:
            y = xp.where(self._known, y, self.pilot)
        if problem.weights is not None:
            weak = _WEAK * (self._refinement.mean_weight or problem.mean_weight)
            y = xp.where(
                problem.weights < weak, self.pilot + (y - self.pilot) * (problem.weights / weak), y
            )
        if self._robust:
            knots = (
                self._kernels.put(np.array(k), y.dtype)
                for k in (self._refinement.noise.brightness, self._refinement.noise.sigma)
            )
            y = xp.where(
                abs(y - self.pilot) > _IMPULSE * xp.interp(self.pilot, *knots), self.pilot, y
            )
        return y


def _triple(values: Sequence[int], axis_map: list[int | None], otherwise: int) -> Triple:
    z, y, x = (otherwise if n is None else values[n] for n in axis_map)
    return z, y, x


def _on_kernel_axes(power: np.ndarray, axis_map: list[int | None]) -> np.ndarray:
    """A spectrum on the smoothed axes, rearranged so that axis n is the smoothed axis own[n]."""
    if not power.size:
        return np.ones((1, 1, 1))
    order = [n for n in axis_map if n is not None]
    power = power.transpose([*order, *(n for n in range(power.ndim) if n not in order)])
    power = power.mean(axis=tuple(range(len(order), power.ndim)))
    return power[tuple(None if n is None else slice(None) for n in axis_map)]
