"""Group coordinate descent with blur, and with Huber's data fit: Fessler (1997)."""

import itertools

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.potentials import QUADRATIC, Curve
from napari_gcd.operators.fit import Fit
from napari_gcd.solvers.denoising import DenoisingSolver, Descent


class RobustGCD(Descent):
    """Blur couples the pixels of a group. De Pierro's surrogate, with Huber's curvature, parts
    them again, and leaves a weighted denoising of the group: the step that plain GCD takes.

    Without blur no surrogate is needed, and plain GCD handles Huber's fit itself.
    """

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        problem, kernels = self.problem, self.kernels
        xp, self._fit = kernels.xp, Fit(problem, kernels)
        self._groups = list(itertools.product(*(range(min(2, size)) for size in x.shape)))
        self._moves, self._curvatures = xp.zeros_like(x), xp.zeros_like(x)
        self._surrogate = problem.replace(
            y=xp.zeros_like(x), weights=self._curvatures, blur=None, phi=Curve(QUADRATIC)
        )
        for group in self._groups if problem.phi.kind == QUADRATIC else ():
            self._majorise(group, self._fit.weights)

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        settings = job.settings
        if settings.psf is not None and settings.psi.smooth and settings.phi.smooth:
            return None
        return "with a psf it needs a smooth potential, and data_fit 'l2' or 'huber'"

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        return 13 + job.settings.momentum

    def _majorise(self, group: tuple[int, ...], curvatures: Array) -> None:
        members = _members(group)
        self._moves[members] = 1
        self._curvatures[members] = self._fit.separable_curvatures(curvatures, self._moves)[members]
        self._moves[members] = 0

    def _sweep(self, x: Array) -> None:
        fit, kernels, phi, xp = self._fit, self.kernels, self.problem.phi, self.kernels.xp
        residual = fit.residual(x)
        for group in self._groups:
            members, curvatures = _members(group), fit.curvatures(residual, phi)
            if phi.kind != QUADRATIC:
                self._majorise(group, curvatures)
            slope, hessian, before = (
                fit.adjoint(curvatures * residual)[members],
                self._curvatures[members],
                x[members].copy(),
            )
            self._surrogate.y[members] = before - slope / xp.where(hessian > 0, hessian, 1)
            kernels.gcd_sweeps(self._surrogate, x, self.settings.inner_iterations, [1.0], group)
            move = x[members] - before
            self._moves[members] = (
                move if self.problem.has_all_pixels else xp.where(fit.present[members], move, 0)
            )
            residual += fit.forward(self._moves)
            self._moves[members] = 0


def _members(group: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(parity, None, 2) for parity in group)
