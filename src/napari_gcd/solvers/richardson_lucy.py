"""Deconvolution by Richardson and Lucy's iteration, which suits shot noise.

With u the subject above the floor, A the blur, w the weights and c the pedestal, an iteration is

    u <- u (1 + A'[w (y + c) / (Au + c) - w] / A'w).

It lowers the divergence between y and Au, and keeps u positive. Each starts from a point that is
extrapolated in log u, with Nesterov's factor k / (k + 3). That takes about the square root of the
iterations, as Biggs and Andrews's (1997) factor does, but is the same in every tile.

The iteration is stopped early, after a number that `tuning.deconvolution` chooses.
"""

import math

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.operators.extended import SEAM, Extended
from napari_gcd.solvers.denoising import DenoisingSolver

_MAX_LEAP = 2.0  # the largest factor of one iteration that is extrapolated
_MIN_FACTOR = 1e-3  # the least factor of one iteration, so that no pixel dies at once
_MIN_COVERAGE = 1e-3
"""A pixel beyond the image that sends less than this fraction of its light into the image changes
more slowly, since the data say little of it."""
_START = 0.1  # the least value of u at the start, in pedestals: from 0 it could never rise
_LEAST = 1e-6  # the least value of u, in pedestals, which keeps it far from underflow


class RichardsonLucy(DenoisingSolver):
    sweeps_per_report = 1
    _floor: float
    _unit: float
    _y: Array
    _u: Array
    _weights: Array
    _missing: Array
    _step_sizes: Array

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        return None if job.settings.deconvolves else "it needs an automatic deconvolution"

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        """Count the iterates, the FFTs' arrays and the data. All but the data have margins."""
        radii = [psf.radii(len(job.layout.axes)) for psf in job.settings.psfs]
        sizes = [job.layout.shape[axis] for axis in job.layout.axes]
        margins = max(
            math.prod(1 + min(2 * r, r + SEAM, 2 * n) / n for r, n in zip(row, sizes, strict=True))
            for row in radii
        )
        return 4 + 9 * margins

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        problem, xp = self.problem, self.kernels.xp
        assert problem.deconvolution and isinstance(problem.blur, Extended)
        iterations, self._floor, self._unit = problem.deconvolution
        self.first_check = self.planned_sweeps = iterations
        self._blur: Extended = problem.blur
        self._missing = None if problem.has_all_pixels else ~xp.isfinite(problem.y)
        self._weights = None if problem.weights is None else problem.weights / problem.mean_weight
        if self._missing is not None:
            self._weights = xp.where(
                self._missing, 0, 1 if self._weights is None else self._weights
            )
            self._weights = self._weights.astype(x.dtype, copy=False)
        # In units of the pedestal, and with it added.
        self._y = xp.maximum((problem.y - self._floor) / self._unit + 1, _LEAST)
        start = xp.maximum((x - self._floor) / self._unit, _START) / self._blur.gain
        if self._weights is not None:
            xp.copyto(self._y, 1, where=self._weights == 0)
        coverage = self._blur.adjoint(xp.ones_like(x) if self._weights is None else self._weights)
        self._step_sizes = 1 / xp.maximum(coverage, _MIN_COVERAGE * self._blur.gain)
        self._u = self._filled(start, coverage)
        self._last_factor: Array = None
        """The iterate over the one before it."""

    def _filled(self, start: Array, coverage: Array) -> Array:
        """Return `start` as a subject. A pixel with no data gets the mean of those around it."""
        if self._weights is None:
            return self._blur.extend(start)
        xp, known = self.kernels.xp, self._weights > 0
        start = xp.where(known, start, 0)
        around = self._blur.adjoint(start * self._weights) * self._step_sizes
        around = xp.maximum(around, _START)
        return xp.where(self._blur.extend(known), self._blur.extend(start), around)

    def _step(self) -> None:
        xp, u = self.kernels.xp, self._u
        leap = self._last_factor
        if leap is not None and self.settings.momentum:
            xp.clip(leap, 1 / _MAX_LEAP, _MAX_LEAP, out=leap)
            xp.power(leap, self.sweeps / (self.sweeps + 3), out=leap)
            u = u * leap
        else:
            leap = None
        ratio = self._expected(u)
        xp.divide(self._y, ratio, out=ratio)
        ratio -= 1
        if self._weights is not None:
            ratio *= self._weights
        factor = self._blur.adjoint(ratio)
        factor *= self._step_sizes
        factor += 1
        xp.maximum(factor, _MIN_FACTOR, out=factor)
        u *= factor
        self._u = xp.maximum(u, _LEAST, out=u)
        if leap is not None:
            factor *= leap
        self._last_factor = factor

    def _expected(self, u: Array) -> Array:
        """Return what `_y` would be for the subject `u`."""
        blurred = self._blur.forward(u)
        blurred += 1
        return self.kernels.xp.maximum(blurred, 1, out=blurred)

    def misfit(self) -> float:
        """Return the mean square of the data less the blurred iterate, where there are data."""
        residual = self._y - self._expected(self._u)
        weighted = residual if self._weights is None else residual * self._weights
        return self._unit**2 * self.kernels.dot(residual, weighted) / self.problem.pixel_count

    def image(self) -> Array:
        xp = self.kernels.xp
        x = self._u[self._blur.inside] * self._unit
        x += self._floor / self._blur.gain
        if any(map(math.isfinite, self.problem.bounds)):
            xp.clip(x, *self.problem.bounds, out=x)
        if self._missing is not None:
            xp.copyto(x, math.nan, where=self._missing)
        return x

    def _cost(self) -> float:
        """Return Csiszar's divergence between the data and the blurred iterate."""
        expected = self._expected(self._u)
        terms = expected - self._y + self._y * self.kernels.xp.log(self._y / expected)
        if self._weights is not None:
            terms *= self._weights
        return self._unit * float(terms.sum(dtype="float64"))

    def error(self) -> float:
        return 0.0 if self.sweeps >= (self.planned_sweeps or 0) else math.inf
