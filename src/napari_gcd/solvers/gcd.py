"""Group coordinate descent on the pixels: McGaffin and Fessler (2015)."""

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.problem import Problem
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.base import Solver
from napari_gcd.solvers.descent import Descent

_EPSILON = 0.1
"""The cap on TV's curvature, in units of the noise. The paper has 2 for a sigma of 20."""


class GCD(Descent):
    """Exact for smooth potentials. For TV it stalls near the minimiser, in the least memory."""

    name = "gcd"

    def __init__(
        self,
        problem: Problem,
        kernels: Kernels,
        settings: Settings,
        x: Array,
        earlier: Solver | None,
    ) -> None:
        if not settings.psi.smooth:
            problem = problem.but(psi=problem.psi._replace(delta=_EPSILON * problem.noise))
            self.monotone = False
        super().__init__(problem, kernels, settings, x)

    @staticmethod
    def refusal(settings: Settings, layout: Layout) -> str | None:
        if settings.psi.isotropic or settings.psf is not None:
            return "it handles no isotropic potential, and a psf only with a smooth potential"
        if not settings.phi.smooth or not (settings.psi.smooth or settings.plain):
            return "it needs data_fit 'l2', or 'huber' with a smooth potential"
        return None

    @staticmethod
    def images(settings: Settings, layout: Layout, kernels: Kernels) -> float:
        return 1 + settings.momentum

    def _sweep(self, x: Array) -> None:
        self.kernels.gcd_sweep(self.problem, x, self.settings.inner_iterations)

    def _gap(self) -> float | None:
        if self.settings.plain and self.settings.psi.smooth:
            return self.kernels.gradient_gap(self.problem, self.x)
        return None
