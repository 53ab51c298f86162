"""Alternating dual updates (ADU), for CT: McGaffin's thesis, chapter 6."""

import math
from collections.abc import Callable

import numpy as np

from napari_gcd.kernels.interface import Kernels, Projector
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Rays
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.reconstruction import ReconstructionSolver

_MAX_SUBSETS, _MIN_SUBSET_VIEWS = 4, 24
"""The most subsets of views in a sweep, and the fewest views that each should have.

Each subset is one outer step. The thesis takes more subsets, and may then never converge. Even
these can be too many, so their number falls if the sweeps' updates stop shrinking.
"""
# With two subsets left, drop to one only if a sweep's update exceeds this multiple of the smallest
# so far, which means divergence.
_DIVERGENCE_RATIO = 1.5
_MU, _MU_POWER, _MU_LIMITS = 0.8, 0.3, (0.3, 5.0)
"""mu is mean(m w) views / columns, times a factor that grows with the strength. These values took
the fewest sweeps over four decades of beta."""
# How often the updates of the views and of the pairs alternate within a subset. More gain little.
_ALTERNATIONS = 2
# x is recomputed from the dual variables after this many sweeps, by when rounding has moved it by a
# hundred-thousandth of its peak.
_REBUILD_PERIOD = 64


class ADU(ReconstructionSolver):
    """Roughly minimises J(x) + mu |x - anchor|^2 / 2 in the dual, then moves the anchor.

    With dual variables u for the rays, and s for the pairs and the bounds together,
    x = anchor - A'u / mu - s throughout. The anchor is what is returned. A view g, with the
    majorizer m = A_g A_g' 1, takes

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
        """Set up the solver for the projections `y`. `strength` is beta over a typical beta."""
        majorizer, columns = projector.majorizer(), y.shape[-1]
        # The number of views that see a voxel. In a helical scan, that is few of them.
        views = max(1, y.size * columns // penalty.pixel_count)
        stiffness = float((weights * majorizer).sum(dtype=np.float64)) / y.size
        factor = float(np.clip(_MU * strength**_MU_POWER, *_MU_LIMITS))
        super().__init__(penalty, kernels, factor * stiffness * views / columns or 1.0, crop)
        self._projector = projector
        self._rays = Rays(y, weights, majorizer, kernels.xp.zeros_like(y))
        self._extrapolated, self._total_sweeps = self.x.copy(), 0
        self._random = np.random.default_rng(0)
        self._subsets = min(_MAX_SUBSETS, max(2, views // _MIN_SUBSET_VIEWS), views)
        self._previous_x, self._update_norms = self.x.copy(), list[float]()

    def _step(self) -> None:
        kernels, views = self.kernels, len(self._rays.y)
        self._total_sweeps += 1
        # The views are shuffled, because in angular order the iteration diverges.
        for subset in np.array_split(self._random.permutation(views), self._subsets):
            for batch in np.array_split(subset, _ALTERNATIONS):
                self._projector.update_duals(self._extrapolated, batch, self._rays, self.mu)
                kernels.combine(1, self._extrapolated, 1, self._noisy)
                self._denoise(self._extrapolated, 1)
                kernels.combine(-1, self._extrapolated, 1, self._noisy)
            kernels.extrapolate(self._extrapolated, self.x, 1.0)
            self.x, self._extrapolated = self._extrapolated, self.x
        self._reduce_subsets_if_diverging()
        if self._total_sweeps % _REBUILD_PERIOD == 0:
            self._extrapolated = self._projector.adjoint(self._rays.duals)
            kernels.combine(1, self.x, -1 / self.mu, self._extrapolated)
            kernels.combine(-1, self._noisy, 1, self._extrapolated)

    def _reduce_subsets_if_diverging(self) -> None:
        """Use one subset fewer if the updates of the image have stopped shrinking."""
        kernels, norms = self.kernels, self._update_norms
        kernels.combine(1, self.x, -1, self._previous_x)
        norm = math.sqrt(kernels.dot(self._previous_x, self._previous_x))
        kernels.xp.copyto(self._previous_x, self.x)
        if not self.sweeps:
            norms.clear()
        if len(norms) > 1:
            max_norm = norms[-2] if self._subsets > 2 else _DIVERGENCE_RATIO * min(norms)
            if norm > max_norm:
                self._subsets = max(1, self._subsets - 1)
                norms.clear()
        norms.append(norm)

    def misfit(self, weights: Array | None = None) -> float:
        residual = self._projector.forward(self.x)
        self.kernels.combine(-1, self._rays.y, 1, residual)
        weights = self._rays.weights if weights is None else weights
        return self.kernels.dot(residual, weights * residual) / 2
