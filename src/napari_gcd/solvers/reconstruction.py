"""What the solvers of reconstruction have in common: the penalty is left to the denoiser."""

import abc
import math
from collections.abc import Callable

from napari_gcd.kernels.interface import Duals, Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.base import Solver

_DECAY_POWER = 1.5
"""The distance to the minimiser is taken to fall at least as fast as this power of the sweeps."""
# From this many sweeps on, a run also ends once its cost has settled.
_SLOW_RUN_SWEEPS = 40


class ReconstructionSolver(Solver):
    """Steps towards the least weighted error of a linear measurement, plus a penalty.

    `penalty` is a problem of plain denoising. Its `y` is the starting image, and is overwritten.
    """

    first_check = 3
    sweeps_per_report = 1
    max_forecast = 20  # with only an estimate of the error, a longer forecast is mostly wrong

    def __init__(
        self, penalty: Problem, kernels: Kernels, mu: float, crop: Callable[[Array], Array]
    ) -> None:
        """Set up the denoising steps, in each of which `mu` is the weight of the data.

        `crop` returns the region of an image that the user gets, on which the error is measured.
        """
        super().__init__(kernels)
        self.mu, self.x, self._crop = mu, penalty.y, crop
        kernels.xp.clip(self.x, *penalty.bounds, out=self.x)
        self._noisy = kernels.xp.zeros_like(self.x)
        self._duals: Duals | None = None
        self._last_check: tuple[int, Array] = 0, self.x.copy()
        self.set_penalty(penalty)

    def set_penalty(self, penalty: Problem) -> None:
        """Continue from the current image under `penalty`, which may have another strength."""
        self.penalty = penalty.replace(y=self._noisy)
        proximal_problem = self.penalty.replace(beta=penalty.beta / self.mu)
        self._duals = self.kernels.Duals(proximal_problem, False, None, 0.0, 1.0, self._duals)
        self.sweeps, self.cached = 0, {}
        self._last_check, self._checked_cost = (0, self._last_check[1]), math.inf

    def image(self) -> Array:
        return self.x

    @abc.abstractmethod
    def misfit(self, weights: Array | None = None) -> float:
        """Return half the weighted squared error of `x`, with other `weights` if they are given."""

    def _cost(self) -> float:
        return self.misfit() + self.kernels.cost(self.penalty.replace(y=self.x), self.x)

    def error(self) -> float:
        """Return an estimate of the distance to the minimiser, in sigmas of the noise.

        The estimate comes from how far the cropped `x` has moved since the last call. Where the
        data hardly determine the image, `x` may keep drifting with no gain in cost. So a slow run
        also ends once its cost has settled.
        """
        (last_sweeps, last_x), kernels = self._last_check, self.kernels
        kernels.combine(1, self.x, -1, last_x)
        change = kernels.xp.ascontiguousarray(self._crop(last_x))
        moved = math.sqrt(kernels.dot(change, change) / change.size) / self.penalty.sigma
        kernels.xp.copyto(last_x, self.x)
        self._last_check = self.sweeps, last_x
        if not last_sweeps:
            return math.inf
        # The distance still to go, as a multiple of the distance moved since the last call.
        remaining_ratio = 1 / ((self.sweeps / last_sweeps) ** _DECAY_POWER - 1)
        if self.sweeps < _SLOW_RUN_SWEEPS:
            return moved * remaining_ratio
        last_cost, self._checked_cost = self._checked_cost, self.cost()
        excess = abs(last_cost - self._checked_cost) * remaining_ratio / (self._checked_cost or 1)
        return min(moved * remaining_ratio, self.cost_tol_divisor * excess)

    def _denoise(self, out: Array, sweeps: int) -> None:
        """Denoise `_noisy` into `out`, by `sweeps` more sweeps of the dual method."""
        assert self._duals
        self._duals.sweep([0.0] * sweeps)
        self._duals.image(out)
