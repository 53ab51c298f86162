"""Group coordinate descent on the pixels: McGaffin and Fessler (2015)."""

import functools

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.solvers.denoising import DenoisingSolver, Descent

_EPSILON = 0.1
"""The cap on TV's curvature, in units of the noise. The paper has 2 for a sigma of 20."""
_RELAXED_SWEEPS = 48
"""Over-relaxation needs no more sweeps than Nesterov's momentum on all but the stiffest problems,
and a sweep costs a third as much. Those that are not done after this many go on with the latter."""
_MOST_RELAXATION = 1.92
_SLACK = 0.25
"""Where delta is below the noise, a pixel's parabola is steeper than its cost, and longer steps
pay. This much of noise / delta is added to the stiffness."""


class GCD(Descent):
    """Exact for smooth potentials. For TV it stalls near the minimiser, in the least memory.

    A group holds no two neighbours (6), so each of its pixels has a problem of its own (8).
    With Huber's curvature omega_jl = psi'(x_j - x_l) / (x_j - x_l) of (13), a step is (15):

        x_j -= (w_j (x_j - y_j) + 2 beta sum_l kappa_jl omega_jl (x_j - x_l))
               / (w_j + 2 beta sum_l kappa_jl omega_jl)

    For TV, omega is capped by (16), and the inner steps are (28) with the early exit (29).

    For smooth potentials, momentum is at first over-relaxation. A step up to twice as long as (15)
    still lowers the parabola, and so the cost, which therefore need not be computed.
    """

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        # In a hole of zero weight the stiffness has no bound, so no one factor suits it.
        holes = self.problem.weights is not None and not float(self.problem.weights.min())
        self._relaxed = self.settings.momentum and self.settings.psi.smooth and not holes
        self._swept = (
            self.problem.replace(bounds=self.problem.data_range) if self._relaxed else None
        )
        """Longer steps may not leave the range of the data."""
        if not self.settings.psi.smooth:
            psi = self.problem.psi._replace(delta=_EPSILON * self.problem.sigma)
            self.problem, self.monotone = self.problem.replace(psi=psi), False

    @staticmethod
    def priority(job: Job) -> int:
        return 0 if job.settings.psi.smooth else -1

    @staticmethod
    def why_unsupported(job: Job) -> str | None:
        settings = job.settings
        if settings.psi.isotropic or settings.psf is not None:
            return "it handles no isotropic potential, and a psf only with a smooth potential"
        if not settings.phi.smooth or not (settings.psi.smooth or settings.is_l2_denoising):
            return "it needs data_fit 'l2', or 'huber' with a smooth potential"
        return None

    @staticmethod
    def work_arrays(job: Job, kernels: Kernels) -> float:
        return 1 + job.settings.momentum

    def advance(self, sweeps: int) -> None:
        """Sweeps that need no look at the cost go to the kernels at once, which may fuse them."""
        if self._relaxed:
            factors = self._relaxations[self.sweeps : self.sweeps + sweeps]
        else:
            factors = [] if self.settings.momentum else [1.0] * sweeps
        if factors:
            self.cached = {}
            problem = self._swept or self.problem
            self.kernels.gcd_sweeps(problem, self.x, self.settings.inner_iterations, factors)
            self.sweeps += len(factors)
        super().advance(sweeps - len(factors))

    @functools.cached_property
    def _relaxations(self) -> list[float]:
        """Chebyshev's factors, which rise to the best one for a quadratic of the same stiffness."""
        problem = self.problem
        stiffness = 4 * problem.beta * float(problem.stencil.inverse_distance.sum())
        stiffness /= problem.mean_weight
        if problem.kappa is not None:
            stiffness *= self.kernels.dot(problem.kappa, problem.kappa) / problem.kappa.size
        if self.settings.psi.has_delta:
            stiffness *= 1 + _SLACK * problem.sigma / problem.psi.delta
        radius, factors = stiffness / (1 + stiffness), [1.0]
        half = 1 / (1 - radius**2 / 2)
        while len(factors) < _RELAXED_SWEEPS:
            factors.append(min(_MOST_RELAXATION, 1 / (1 - radius**2 * half / 4)))
            half = 1 / (1 - radius**2 * factors[-1] / 4)
        return factors

    def _sweep(self, x: Array) -> None:
        self.kernels.gcd_sweeps(self.problem, x, self.settings.inner_iterations, [1.0])

    def _gap(self) -> float | None:
        if self.settings.is_l2_denoising and self.settings.psi.smooth:
            return self.kernels.gradient_gap(self.problem, self.x)
        return None
