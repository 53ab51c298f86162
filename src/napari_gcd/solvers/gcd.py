"""Group coordinate descent (GCD) on the pixels: McGaffin and Fessler (2015).

Numbers in brackets are the paper's equations. TV is total variation.
"""

import functools

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.solvers.denoising import DenoisingSolver, Descent

_TV_EPSILON = 0.1
"""The difference below which TV's curvature is capped, in sigmas of the noise.

The paper uses 2 for a sigma of 20.
"""
_RELAXED_SWEEPS = 48
"""The number of over-relaxed sweeps, after which Nesterov's momentum takes over.

Over-relaxation needs no more sweeps than Nesterov's momentum on all but the stiffest problems, and
each of its sweeps costs a third as much.
"""
_MAX_RELAXATION = 1.92  # below 2, beyond which a step could raise the cost
_STIFFNESS_BOOST = 0.25
"""The stiffness is multiplied by 1 + this * sigma / delta.

Where delta is below the noise, a pixel's majorizer is steeper than its cost, so longer steps pay.
"""


class GCD(Descent):
    """Exact for smooth potentials. For TV it stalls near the minimiser, in the least memory.

    A group holds no two neighbours (6), so each of its pixels has a problem of its own (8).
    That is solved by majorise-minimise (MM) steps, each to the minimum of a quadratic majorizer.
    With Huber's curvature omega_jl = psi'(x_j - x_l) / (x_j - x_l) of (13), a step is (15):

        x_j -= (w_j (x_j - y_j) + 2 beta sum_l kappa_jl omega_jl (x_j - x_l))
               / (w_j + 2 beta sum_l kappa_jl omega_jl)

    For TV, omega is capped by (16), and the inner steps are (28) with the early exit (29).

    For smooth potentials, momentum is at first over-relaxation. A step up to twice as long as (15)
    still lowers the majorizer, and so the cost, which therefore need not be computed.
    """

    def _start(self, x: Array, earlier: DenoisingSolver | None) -> None:
        super()._start(x, earlier)
        # In a hole of zero weight the stiffness has no bound, so no relaxation factor suits it.
        has_holes = self.problem.weights is not None and not float(self.problem.weights.min())
        self._relaxed = self.settings.momentum and self.settings.psi.smooth and not has_holes
        self._relaxed_problem = (
            self.problem.replace(bounds=self.problem.data_range) if self._relaxed else None
        )
        """The problem for over-relaxed sweeps, whose steps must stay within the data's range."""
        if not self.settings.psi.smooth:
            psi = self.problem.psi._replace(delta=_TV_EPSILON * self.problem.sigma)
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
        """Run `sweeps` sweeps. Those that need no cost go to the kernels at once, to be fused."""
        if self._relaxed:
            factors = self._relaxations[self.sweeps : self.sweeps + sweeps]
        else:
            factors = [] if self.settings.momentum else [1.0] * sweeps
        if factors:
            self.cached = {}
            problem = self._relaxed_problem or self.problem
            self.kernels.gcd_sweeps(problem, self.x, self.settings.inner_iterations, factors)
            self.sweeps += len(factors)
        super().advance(sweeps - len(factors))

    @functools.cached_property
    def _relaxations(self) -> list[float]:
        """Chebyshev's relaxation factors, one for each over-relaxed sweep.

        They rise to the best factor for a quadratic penalty of the same stiffness.
        """
        problem = self.problem
        stiffness = 4 * problem.beta * float(problem.stencil.inverse_distance.sum())
        stiffness /= problem.mean_weight
        if problem.kappa is not None:
            stiffness *= self.kernels.dot(problem.kappa, problem.kappa) / problem.kappa.size
        if self.settings.psi.has_delta:
            stiffness *= 1 + _STIFFNESS_BOOST * problem.sigma / problem.psi.delta
        spectral_radius, factors = stiffness / (1 + stiffness), [1.0]
        half_step_factor = 1 / (1 - spectral_radius**2 / 2)
        while len(factors) < _RELAXED_SWEEPS:
            factor = 1 / (1 - spectral_radius**2 * half_step_factor / 4)
            factors.append(min(_MAX_RELAXATION, factor))
            half_step_factor = 1 / (1 - spectral_radius**2 * factors[-1] / 4)
        return factors

    def _sweep(self, x: Array) -> None:
        self.kernels.gcd_sweeps(self.problem, x, self.settings.inner_iterations, [1.0])

    def _gap(self) -> float | None:
        if self.settings.is_l2_denoising and self.settings.psi.smooth:
            return self.kernels.gradient_gap(self.problem, self.x)
        return None
