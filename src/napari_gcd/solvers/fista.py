"""Deblurring by FISTA, the fast iterative shrinkage-thresholding algorithm.

The method is Beck and Teboulle's (2009). Its proximal step is a denoising, as in Wang et al.
"""

import math
from typing import Any, ClassVar

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.potentials import QUADRATIC, Curve
from napari_gcd.model.settings import Settings
from napari_gcd.operators.fit import Fit
from napari_gcd.solvers.denoising import DenoisingSolver, Descent
from napari_gcd.solvers.dual import Dual
from napari_gcd.solvers.fad import FAD


class Fista(Descent):
    """A gradient step on the data fit, then some sweeps of `denoiser`, which keeps its state."""

    denoiser: ClassVar[Any]
    denoising_sweeps: ClassVar[int]

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        problem, kernels = self.problem, self.kernels
        self._fit = fit = Fit(problem, kernels)
        self._lipschitz = (
            float(fit.separable_curvatures(fit.weights, kernels.xp.ones_like(x)).max()) or 1.0
        )
        self._target = x.copy()
        proximal_problem = problem.replace(
            y=self._target,
            weights=None,
            blur=None,
            phi=Curve(QUADRATIC),
            beta=problem.beta / self._lipschitz,
            data_range=problem.bounds,
            bounds_active=any(map(math.isfinite, problem.bounds)),
            mean_weight=1.0,
            min_weight=1.0,
        )
        earlier_inner = earlier._inner if isinstance(earlier, Fista) else None
        self._inner: DenoisingSolver = self.denoiser(
            proximal_problem, kernels, _inner_settings(self.settings), x.copy(), earlier_inner
        )

    @classmethod
    def why_unsupported(cls, job: Job) -> str | None:
        if job.settings.is_l2_denoising or not job.settings.phi.smooth:
            return "it needs data_fit 'l2' or 'huber'"
        return cls.denoiser.why_unsupported(job._replace(settings=_inner_settings(job.settings)))

    @classmethod
    def work_arrays(cls, job: Job, kernels: Kernels) -> float:
        inner_job = job._replace(settings=_inner_settings(job.settings))
        return 10 + cls.denoiser.work_arrays(inner_job, kernels)

    def _sweep(self, x: Array) -> None:
        fit, xp = self._fit, self.kernels.xp
        residual = fit.residual(x)
        residual *= fit.curvatures(residual, self.problem.phi)
        xp.copyto(self._target, x)
        self.kernels.combine(-1 / self._lipschitz, fit.adjoint(residual), 1, self._target)
        self._inner.restart_for_new_data()
        # The denoising must grow more exact as the iterates converge.
        self._inner.advance(self.denoising_sweeps * (1 + min(self.sweeps // 50, 3)))
        xp.copyto(x, self._inner.image())


class FistaDual(Fista):
    denoiser, denoising_sweeps = Dual, 4


class FistaFAD(Fista):
    denoiser, denoising_sweeps = FAD, 30


def _inner_settings(settings: Settings) -> Settings:
    """Return the settings of the inner denoising: least squares, with no blur and no weights."""
    return settings.replace(psf=None, data_fit="l2", weights=None, momentum=True)
