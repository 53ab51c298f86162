"""What the solvers of reconstruction have in common: the penalty is left to the denoiser."""

import abc
import math
from collections.abc import Callable

from napari_gcd.kernels.interface import Duals, Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.base import Solver

_DECAY = 1.5
"""The distance to the minimiser is taken to fall at least as fast as this power of the passes."""
_SLOW = 40  # passes


class ReconstructionSolver(Solver):
    """Steps towards the least weighted error of a linear measurement, plus a penalty.

    `penalty` is a problem of plain denoising. Its `y` is the start, which is taken over.
    """

    first_check = 3
    sweeps_per_report = 1
    max_forecast = 20  # with only an estimate of the error, a longer forecast is mostly wrong

    def __init__(
        self, penalty: Problem, kernels: Kernels, mu: float, crop: Callable[[Array], Array]
    ) -> None:
        """`mu` is the weight of the data in each denoising step.

        `crop` returns the part of an image that the user gets, on which the error is measured.
        """
        super().__init__(kernels)
        self.mu, self.x, self._crop = mu, penalty.y, crop
        kernels.xp.clip(self.x, *penalty.bounds, out=self.x)
        self._noisy = kernels.xp.zeros_like(self.x)
        self._duals: Duals | None = None
        self._mark: tuple[int, Array] = 0, self.x.copy()
        self.use(penalty)

    def use(self, penalty: Problem) -> None:
        """Go on from here under another strength."""
        self.penalty = penalty.replace(y=self._noisy)
        step = self.penalty.replace(beta=penalty.beta / self.mu)
        self._duals = self.kernels.Duals(step, False, None, 0.0, 1.0, self._duals)
        self.sweeps, self.cached = 0, {}
        self._mark, self._checked_cost = (0, self._mark[1]), math.inf

    def image(self) -> Array:
        return self.x

    @abc.abstractmethod
    def misfit(self, weights: Array | None = None) -> float:
        """Half the weighted squared error of `x`, with other `weights` if they are given."""

    def _cost(self) -> float:
        return self.misfit() + self.kernels.cost(self.penalty.replace(y=self.x), self.x)

    def error(self) -> float:
        """An estimate of the distance to the minimiser in units of the noise, from how far the
        cropped `x` has moved since the last call. Where the data hardly fix the image, it
        may drift on at no gain. So a slow run also ends once its cost has settled."""
        (then, before), kernels = self._mark, self.kernels
        kernels.combine(1, self.x, -1, before)
        change = kernels.xp.ascontiguousarray(self._crop(before))
        moved = math.sqrt(kernels.dot(change, change) / change.size) / self.penalty.sigma
        kernels.xp.copyto(before, self.x)
        self._mark = self.sweeps, before
        if not then:
            return math.inf
        left = 1 / ((self.sweeps / then) ** _DECAY - 1)
        if self.sweeps < _SLOW:
            return moved * left
        earlier, self._checked_cost = self._checked_cost, self.cost()
        excess = abs(earlier - self._checked_cost) * left / (self._checked_cost or 1)
        return min(moved * left, self.cost_tol_divisor * excess)

    def _denoise(self, out: Array, sweeps: int) -> None:
        """Take `_noisy` to `out`, by sweeps of the dual method that go on from the last."""
        assert self._duals
        self._duals.sweep([0.0] * sweeps)
        self._duals.image(out)
