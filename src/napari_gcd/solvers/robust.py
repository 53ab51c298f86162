"""Group coordinate descent (GCD) with blur, and with Huber's data fit: Fessler (1997)."""

import itertools

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.potentials import QUADRATIC, Curve
from napari_gcd.operators.fit import Fit
from napari_gcd.solvers.denoising import DenoisingSolver, Descent


class RobustGCD(Descent):
    """GCD for a data fit whose blur couples the pixels of a group.

    De Pierro's surrogate, with Huber's curvature, separates those pixels again. What remains is a
    weighted denoising of the group, which is the step that plain GCD takes.

    Without blur no surrogate is needed, and plain GCD handles Huber's fit itself.
    """

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        problem, kernels = self.problem, self.kernels
        xp, self._fit = kernels.xp, Fit(problem, kernels)
        self._groups = list(itertools.product(*(range(min(2, size)) for size in x.shape)))
        self._scratch, self._curvatures = xp.zeros_like(x), xp.zeros_like(x)
        self._surrogate = problem.replace(
            y=xp.zeros_like(x), weights=self._curvatures, blur=None, phi=Curve(QUADRATIC)
        )
        for group in self._groups if problem.phi.kind == QUADRATIC else ():
            self._update_majorizer(group, self._fit.weights)

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        settings = job.settings
        if settings.psf is not None and settings.psi.smooth and settings.phi.smooth:
            return None
        return "with a psf it needs a smooth potential, and data_fit 'l2' or 'huber'"

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        return 13 + job.settings.momentum

    def _update_majorizer(self, group: tuple[int, ...], curvatures: Array) -> None:
        """Set the surrogate's curvatures at the pixels of `group`, from the fit's `curvatures`."""
        members = _group_index(group)
        self._scratch[members] = 1
        separable = self._fit.separable_curvatures(curvatures, self._scratch)
        self._curvatures[members] = separable[members]
        self._scratch[members] = 0

    def _sweep(self, x: Array) -> None:
        fit, kernels, phi, xp = self._fit, self.kernels, self.problem.phi, self.kernels.xp
        residual = fit.residual(x)
        for group in self._groups:
            members, curvatures = _group_index(group), fit.curvatures(residual, phi)
            if phi.kind != QUADRATIC:
                self._update_majorizer(group, curvatures)
            gradient = fit.adjoint(curvatures * residual)[members]
            hessian = self._curvatures[members]
            previous = x[members].copy()
            self._surrogate.y[members] = previous - gradient / xp.where(hessian > 0, hessian, 1)
            kernels.gcd_sweeps(self._surrogate, x, self.settings.inner_iterations, [1.0], group)
            update = x[members] - previous
            self._scratch[members] = (
                update if self.problem.has_all_pixels else xp.where(fit.valid[members], update, 0)
            )
            residual += fit.forward(self._scratch)
            self._scratch[members] = 0


def _group_index(group: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the index of the pixels in `group`, which gives their parity along each axis."""
    return tuple(slice(parity, None, 2) for parity in group)
