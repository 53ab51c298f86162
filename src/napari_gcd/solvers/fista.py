"""Deblurring by FISTA around a denoising step: Beck and Teboulle (2009), as Wang et al. use it."""

import math
from typing import Any, ClassVar

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.potentials import QUADRATIC, Curve
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.base import Solver
from napari_gcd.solvers.descent import Descent
from napari_gcd.solvers.dual import Dual
from napari_gcd.solvers.fad import FAD
from napari_gcd.solvers.operators import Fit


class Fista(Descent):
    """A gradient step on the data fit, then some sweeps of `denoiser`, which keeps its state."""

    denoiser: ClassVar[Any]
    denoising_sweeps: ClassVar[int]

    def __init__(
        self,
        problem: Problem,
        kernels: Kernels,
        settings: Settings,
        x: Array,
        earlier: Solver | None,
    ) -> None:
        super().__init__(problem, kernels, settings, x)
        self._fit = fit = Fit(problem, kernels)
        self._bend = float(fit.spread(fit.weights, kernels.xp.ones_like(x)).max()) or 1.0
        self._target = x.copy()
        step = problem.but(
            y=self._target,
            weights=None,
            blur=None,
            phi=Curve(QUADRATIC),
            beta=problem.beta / self._bend,
            box=problem.bounds,
            bounded=any(map(math.isfinite, problem.bounds)),
            mean_weight=1.0,
            least_weight=1.0,
        )
        inner = earlier._inner if isinstance(earlier, Fista) else None
        self._inner: Solver = self.denoiser(step, kernels, _denoising(settings), x.copy(), inner)

    @classmethod
    def refusal(cls, settings: Settings, layout: Layout) -> str | None:
        if settings.plain or not settings.phi.smooth:
            return "it needs data_fit 'l2' or 'huber'"
        return cls.denoiser.refusal(_denoising(settings), layout)

    @classmethod
    def images(cls, settings: Settings, layout: Layout, kernels: Kernels) -> float:
        return 10 + cls.denoiser.images(_denoising(settings), layout, kernels)

    def _sweep(self, x: Array) -> None:
        fit, xp = self._fit, self.kernels.xp
        residual = fit.residual(x)
        residual *= fit.bends(residual, self.problem.phi)
        xp.copyto(self._target, x)
        self.kernels.combine(-1 / self._bend, fit.adjoint(residual), 1, self._target)
        self._inner.begin_again()
        # The step must grow more exact as the iterates settle.
        self._inner.advance(self.denoising_sweeps * (1 + min(self.sweeps // 50, 3)))
        xp.copyto(x, self._inner.image())


class FistaDual(Fista):
    name, denoiser, denoising_sweeps = "dual", Dual, 4


class FistaFAD(Fista):
    name, denoiser, denoising_sweeps = "fad", FAD, 30


def _denoising(settings: Settings) -> Settings:
    return settings.but(psf=None, data_fit="l2", weights=None, momentum=True)
