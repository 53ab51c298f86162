"""Alternating dual updates: McGaffin's thesis, chapter 6."""

import math
from collections.abc import Callable

import numpy as np

from napari_gcd.kernels.interface import Kernels, Projector
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Rays
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.reconstruction import ReconstructionSolver

_MOST_SUBSETS, _LEAST_VIEWS = 4, 24
"""Outer steps in a pass, and the views that each should have. The thesis takes more, and may then
never settle. Even these can be too many, so their number falls if the passes stop shrinking."""
_RUNAWAY = 1.5  # times the shortest pass so far: only then is the last but one subset given up
_MU, _MU_POWER, _MU_LIMITS = 0.8, 0.3, (0.3, 5.0)
"""mu is mean(m w) views / columns, times a factor that grows with the strength. These took the
fewest passes over four decades of beta."""
_TURNS = 2  # that views and pairs take within a subset; more gain little
_REBUILD = 64  # passes, after which rounding has moved x by a hundred-thousandth of its peak


class ADU(ReconstructionSolver):
    """It roughly minimises J(x) + mu |x - anchor|^2 / 2 in the dual, then moves the anchor.

    With dual variables u for the rays, and s for the pairs and the bounds together,
    x = anchor - A'u / mu - s throughout. The anchor is what is returned. A view g, with the
    majoriser m = A_g A_g' 1, takes

        new = w (mu (A_g x - y) + m u) / (w m + mu),    x -= A_g' (new - u) / mu.

    The update of s is denoising: x + s is the noisy image, and s is what is removed from it.
    """

    def __init__(
        self,
        penalty: Problem,
        kernels: Kernels,
        projector: Projector,
        y: Array,
        weights: Array,
        strength: float,
        crop: Callable[[Array], Array],
    ) -> None:
        """`strength` is beta over a typical one."""
        majorizer, columns = projector.majorizer(), y.shape[-1]
        views = max(
            1, y.size * columns // penalty.pixel_count
        )  # that see a voxel: few of a helix's
        stiffness = float((weights * majorizer).sum(dtype=np.float64)) / y.size
        factor = float(np.clip(_MU * strength**_MU_POWER, *_MU_LIMITS))
        super().__init__(penalty, kernels, factor * stiffness * views / columns or 1.0, crop)
        self._projector = projector
        self._rays = Rays(y, weights, majorizer, kernels.xp.zeros_like(y))
        self._extrapolated, self._passes = self.x.copy(), 0
        self._random = np.random.default_rng(0)
        self._subsets = min(_MOST_SUBSETS, max(2, views // _LEAST_VIEWS), views)
        self._before, self._moves = self.x.copy(), list[float]()

    def _step(self) -> None:
        kernels, views = self.kernels, len(self._rays.y)
        self._passes += 1
        # In angular order, the views diverge.
        for subset in np.array_split(self._random.permutation(views), self._subsets):
            for some in np.array_split(subset, _TURNS):
                self._projector.update_duals(self._extrapolated, some, self._rays, self.mu)
                kernels.combine(1, self._extrapolated, 1, self._noisy)
                self._denoise(self._extrapolated, 1)
                kernels.combine(-1, self._extrapolated, 1, self._noisy)
            kernels.extrapolate(self._extrapolated, self.x, 1.0)
            self.x, self._extrapolated = self._extrapolated, self.x
        self._steady()
        if self._passes % _REBUILD == 0:
            self._extrapolated = self._projector.adjoint(self._rays.duals)
            kernels.combine(1, self.x, -1 / self.mu, self._extrapolated)
            kernels.combine(-1, self._noisy, 1, self._extrapolated)

    def _steady(self) -> None:
        kernels, moves = self.kernels, self._moves
        kernels.combine(1, self.x, -1, self._before)
        move = math.sqrt(kernels.dot(self._before, self._before))
        kernels.xp.copyto(self._before, self.x)
        if not self.sweeps:
            moves.clear()
        if len(moves) > 1 and move > (moves[-2] if self._subsets > 2 else _RUNAWAY * min(moves)):
            self._subsets = max(1, self._subsets - 1)
            moves.clear()
        moves.append(move)

    def misfit(self, weights: Array | None = None) -> float:
        residual = self._projector.forward(self.x)
        self.kernels.combine(-1, self._rays.y, 1, residual)
        weights = self._rays.weights if weights is None else weights
        return self.kernels.dot(residual, weights * residual) / 2
