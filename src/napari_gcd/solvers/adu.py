"""Alternating dual updates: McGaffin's thesis, chapter 6."""

import numpy as np

from napari_gcd.kernels.interface import Kernels, Projector
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Rays
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.inversion import Inversion

_SUBSETS = 4
"""Outer steps in a pass. The thesis's count grows with the views, and with a weak penalty even
five may never settle."""
_TURNS = 2  # that views and pairs take within a subset; more gain little
_REBUILD = 64  # passes, after which rounding has moved x by a hundred-thousandth of its peak


class ADU(Inversion):
    """It roughly minimises J(x) + mu |x - anchor|^2 / 2 in the dual, then moves the anchor.

    With dual variables u for the rays, and s for the pairs and the bounds together,
    x = anchor - A'u / mu - s throughout. The anchor is what is returned. A view g, with the
    majoriser m = A_g A_g' 1, takes

        new = w (mu (A_g x - y) + m u) / (w m + mu),    x -= A_g' (new - u) / mu.

    The update of s is denoising: x + s is the noisy image, and s is what is removed from it.
    """

    def __init__(
        self, penalty: Problem, kernels: Kernels, projector: Projector, y: Array, weights: Array
    ) -> None:
        overlaps, (views, _, columns) = projector.overlaps(), y.shape
        stiffness = float((weights * overlaps).sum(dtype=np.float64)) / y.size
        super().__init__(penalty, kernels, stiffness * views / columns or 1.0)
        self._projector = projector
        self._rays = Rays(y, weights, overlaps, kernels.xp.zeros_like(y))
        self._lead, self._passes = self.x.copy(), 0
        self._random = np.random.default_rng(0)

    def advance(self) -> None:
        kernels, views = self.kernels, len(self._rays.y)
        self.sweeps, self._passes = self.sweeps + 1, self._passes + 1
        # In angular order, the views diverge.
        for subset in np.array_split(self._random.permutation(views), min(views, _SUBSETS)):
            for some in np.array_split(subset, _TURNS):
                self._projector.ascend(self._lead, some, self._rays, self.mu)
                kernels.combine(1, self._lead, 1, self._noisy)
                self._denoise(self._lead, 1)
                kernels.combine(-1, self._lead, 1, self._noisy)
            kernels.extrapolate(self._lead, self.x, 1.0)
            self.x, self._lead = self._lead, self.x
        if self._passes % _REBUILD == 0:
            self._lead = self._projector.adjoint(self._rays.duals)
            kernels.combine(1, self.x, -1 / self.mu, self._lead)
            kernels.combine(-1, self._noisy, 1, self._lead)

    def misfit(self, weights: Array | None = None) -> float:
        residual = self._projector.forward(self.x)
        self.kernels.combine(-1, self._rays.y, 1, residual)
        weights = self._rays.weights if weights is None else weights
        return self.kernels.dot(residual, weights * residual) / 2
