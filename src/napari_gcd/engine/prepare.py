"""From a part of the user's image to a `Problem` on a device."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.interruption import slabs
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout, Part
from napari_gcd.model.problem import Problem
from napari_gcd.model.scale import Scale, estimate_scale, refuse_sentinels
from napari_gcd.model.settings import DEFAULT_TOL
from napari_gcd.operators.blur import factors_on_kernel_axes, operator_for
from napari_gcd.operators.extended import Extended

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)
# In sigmas of the noise. Rounding to a larger step adds more error than a good result has.
_MAX_ROUNDING_STEP = 0.5
_MAX_FLOAT32_MAGNITUDE = 1e16
"""Squares of numbers beyond this, or below its inverse, are not safe in float32."""


class WeightSummary(NamedTuple):
    """Statistics of a part's weights. `mean` is that of the positive weights."""

    mean: float = 1.0
    min_positive: float = 1.0
    """The smallest positive weight, but no less than a twentieth of the mean."""
    zero_fraction: float = 0.0


def read(array: Array, layout: Layout, part: Part) -> Array:
    """Return the pixels of `array` that belong to `part`, in memory and on the kernels' axes."""
    pixels = layout.to_kernel_axes(array, part)
    return pixels.compute() if checks.is_dask(pixels) else pixels


class LoadedPart:
    """A part that has been read and measured, but not yet copied to a device."""

    def __init__(self, job: Job, part: Part, y: Array | None = None) -> None:
        """Read `part`. `y` stands in for its pixels, if a stage has changed them."""
        image, settings, self.layout = job.image, job.settings, job.layout
        self.settings, self.part = settings, part
        self.y = self.read(image) if y is None else y
        self.weights, self.kappa = map(self.read, (settings.weights, settings.kappa))
        for name, array in (("weights", self.weights), ("kappa", self.kappa)):
            if array is not None:
                checks.non_negative(name, array)
        self.weight_summary = (
            WeightSummary() if self.weights is None else _summarise_weights(self.weights)
        )
        self.lo, self.hi, self.pixels = _finite_range(self.y, None)
        peak = max(abs(self.lo), abs(self.hi))
        if self.weight_summary.zero_fraction:
            lo, hi, weighted_count = _finite_range(self.y, self.weights)
            if weighted_count:
                self.lo, self.hi = lo, hi
        refuse_sentinels(self.y, self.lo, self.hi)
        self.scale = estimate_scale(self.y, self.hi - self.lo)
        self.dtype = checks.result_dtype(image.dtype)
        """The float type to compute in."""
        noise, min_noise = self.scale.noise, self._min_noise_for_float32(self.scale)
        if (
            peak > _MAX_FLOAT32_MAGNITUDE
            or noise <= 1 / _MAX_FLOAT32_MAGNITUDE
            or min_noise > noise
        ):
            self.dtype = np.dtype(np.float64)
        self.tol_sigma = max(noise / self.scale.texture, min_noise * (self.dtype == np.float32))
        fits_float32 = np.can_cast(image.dtype, np.float32)
        self.needs_float64 = (
            not fits_float32
            and _FLOAT32_EPSILON * peak > _MAX_ROUNDING_STEP * noise
            and self.hi > self.lo
        )
        """Whether float32 cannot hold the result's values."""

    def read(self, array: Array | None) -> Array | None:
        """Return this part of `array`, in memory."""
        return None if array is None else read(array, self.layout, self.part)

    def put(self, array: Array | None, kernels: Kernels) -> Array | None:
        """Return `array` on the device, with the part's shape and float type."""
        if array is None:
            return None
        broadcast = (
            array if array.shape == self.part.shape else np.broadcast_to(array, self.part.shape)
        )
        return kernels.put(broadcast, self.dtype)

    def problem(self, kernels: Kernels) -> Problem:
        """Copy the part to the device, and return its minimisation problem."""
        settings = self.settings
        lo, hi = settings.numeric_bounds
        psi, phi = settings.curves(self.part.channel)
        # Clipping to the data's range lowers every term of the cost, so a minimiser lies in it.
        data_range = min(max(self.lo, lo), hi), min(max(self.hi, lo), hi)
        y, deconvolution = self.put(self.y, kernels), None
        blur: Any = None
        if settings.deconvolves:
            psf = settings.for_channel("psf", self.part.channel)
            factors = factors_on_kernel_axes(psf, self.layout, self.dtype)
            blur = Extended(factors, self.part.shape, self.dtype, kernels)
            deconvolution = settings.for_channel("refinement", self.part.channel).deconvolution
        elif settings.psf is not None:
            blur = operator_for(
                settings.for_channel("psf", self.part.channel),
                self.layout,
                y,
                kernels,
                complete=self.pixels == math.prod(self.part.shape),
            )
        return Problem(
            y=y,
            weights=self.put(self.weights, kernels),
            kappa=self.put(self.kappa, kernels),
            blur=blur,
            stencil=self.layout.stencil,
            isotropic=settings.psi.isotropic,
            beta=settings.for_channel("beta", self.part.channel),
            psi=psi,
            phi=phi,
            bounds=(lo, hi),
            data_range=data_range,
            bounds_active=lo > self.lo or hi < self.hi,
            pixel_count=self.pixels,
            sigma=self.scale.noise,
            tol_sigma=self.tol_sigma,
            mean_weight=self.weight_summary.mean,
            min_weight=self.weight_summary.min_positive,
            deconvolution=deconvolution,
        )

    def _min_noise_for_float32(self, scale: Scale) -> float:
        """Return the smallest sigma for which, in float32, the tolerance can be proved to be met.

        Rounding makes that sigma high on a large offset, and under a very strong penalty.
        """
        settings = self.settings
        beta = settings.for_channel("beta", self.part.channel)
        stiffness = (
            4 * beta * float(self.layout.stencil.inverse_distance.sum()) / self.weight_summary.mean
        )
        if self.kappa is not None:
            stiffness *= float(self.kappa.max()) ** 2
        rounding = _FLOAT32_EPSILON * scale.magnitude
        if not settings.is_l2_denoising:
            floor = 4 * rounding
        elif settings.psi.smooth:
            floor = rounding * (1 + stiffness)
            # The gap is linear, not quadratic, in the gradient at a pixel without weight.
            floor += math.sqrt(floor * (self.hi - self.lo) * self.weight_summary.zero_fraction)
        else:
            floor = rounding + math.sqrt(rounding * stiffness)
        return floor / (settings.tol or DEFAULT_TOL)


def initial_iterate(problem: Problem, initial: Array | None, kernels: Kernels) -> Array:
    """Return a new array to iterate on.

    It holds `initial` where that is finite and y elsewhere, clipped to the bounds, and NaN where y
    is missing.
    """
    xp = kernels.xp
    x = xp.empty_like(problem.y)
    for slab in slabs(x.shape):
        y = problem.y[slab]
        xp.clip(y, *problem.data_range, out=x[slab])
        if initial is not None:
            clipped = xp.clip(initial[slab], *problem.bounds)
            xp.copyto(x[slab], clipped, where=xp.isfinite(clipped))
        if not problem.has_all_pixels:
            xp.copyto(x[slab], math.nan, where=~xp.isfinite(y))
    return x


def _summarise_weights(weights: Array) -> WeightSummary:
    positive = weights > 0
    count = int(positive.sum())
    if count == 0:
        return WeightSummary(zero_fraction=1.0)
    mean = float(weights.sum(dtype=np.float64)) / count
    smallest = float(weights[positive].min())
    return WeightSummary(mean, max(smallest, 0.05 * mean), 1 - count / weights.size)


def _finite_range(y: Array, weights: Array | None) -> tuple[float, float, int]:
    """Return the minimum, the maximum and the number of the finite values of nonzero weight."""
    lo, hi, count = math.inf, -math.inf, 0
    has_weight = None if weights is None else np.broadcast_to(checks.on_host(weights > 0), y.shape)
    for slab in slabs(y.shape):
        values = y[slab]
        if has_weight is not None:
            values = values[has_weight[slab]]
        extremes = _min_and_max(values)
        if not math.isfinite(sum(extremes)):
            values = values[np.isfinite(values)]
            extremes = _min_and_max(values)
        if values.size:
            lo, hi, count = min(lo, extremes[0]), max(hi, extremes[1]), count + values.size
    return (lo, hi, count) if count else (0.0, 0.0, 0)


def _min_and_max(values: Array) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
