"""Group coordinate descent on the pixels: McGaffin and Fessler (2015)."""

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.solvers.base import Descent, Solver

_EPSILON = 0.1
"""The cap on TV's curvature, in units of the noise. The paper has 2 for a sigma of 20."""


class GCD(Descent):
    """Exact for smooth potentials. For TV it stalls near the minimiser, in the least memory.

    A group holds no two neighbours (6), so each of its pixels has a problem of its own (8).
    With Huber's curvature omega_jl = psi'(x_j - x_l) / (x_j - x_l) of (13), a step is (15):

        x_j -= (w_j (x_j - y_j) + 2 beta sum_l kappa_jl omega_jl (x_j - x_l))
               / (w_j + 2 beta sum_l kappa_jl omega_jl)

    For TV, omega is capped by (16), and the inner steps are (28) with the early exit (29).
    """

    def _start(self, x: Array, earlier: Solver | None) -> None:
        super()._start(x, earlier)
        if not self.settings.psi.smooth:
            psi = self.problem.psi._replace(delta=_EPSILON * self.problem.noise)
            self.problem, self.monotone = self.problem.but(psi=psi), False

    @staticmethod
    def priority(job: Job) -> int:
        return 0 if job.settings.psi.smooth else -1

    @staticmethod
    def refusal(job: Job) -> str | None:
        settings = job.settings
        if settings.psi.isotropic or settings.psf is not None:
            return "it handles no isotropic potential, and a psf only with a smooth potential"
        if not settings.phi.smooth or not (settings.psi.smooth or settings.plain):
            return "it needs data_fit 'l2', or 'huber' with a smooth potential"
        return None

    @staticmethod
    def images(job: Job, kernels: Kernels) -> float:
        return 1 + job.settings.momentum

    def _sweep(self, x: Array) -> None:
        self.kernels.gcd_sweep(self.problem, x, self.settings.inner_iterations)

    def _gap(self) -> float | None:
        if self.settings.plain and self.settings.psi.smooth:
            return self.kernels.gradient_gap(self.problem, self.x)
        return None
