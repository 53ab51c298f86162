"""The data fit's residual, curvature and gradient through A."""

import functools

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.operator import Blur
from napari_gcd.model.potentials import QUADRATIC, Curve
from napari_gcd.model.problem import Problem


class Fit:
    """The data fit, in arrays that hold 0 where a pixel is missing."""

    def __init__(self, problem: Problem, kernels: Kernels) -> None:
        self._problem, self._kernels, xp = problem, kernels, kernels.xp
        self.valid = xp.isfinite(problem.y)
        self.weights = self.valid.astype(problem.y.dtype)
        if problem.weights is not None:
            self.weights *= problem.weights
        self.y = xp.where(self.weights > 0, problem.y, 0)

    def filled(self, x: Array) -> Array:
        """Return `x` with 0 for its missing pixels. The result may be `x` itself."""
        return x if self._problem.has_all_pixels else self._kernels.xp.where(self.valid, x, 0)

    def forward(self, x: Array) -> Array:
        return x if self._problem.blur is None else self._problem.blur.forward(x)

    def adjoint(self, r: Array) -> Array:
        return r if self._problem.blur is None else self._problem.blur.adjoint(r)

    def residual(self, x: Array) -> Array:
        return self.forward(self.filled(x)) - self.y

    def curvatures(self, residual: Array, phi: Curve) -> Array:
        """Return the weights times Huber's curvature of `phi` at `residual`.

        The result, times the residual, is the derivative of the data fit.
        """
        if phi.kind == QUADRATIC:
            return self.weights
        return self.weights * self._kernels.curvature(phi, residual)

    def separable_curvatures(self, curvatures: Array, group_mask: Array) -> Array:
        """Return De Pierro's separable curvatures, |A|' (curvatures |A| group_mask).

        `group_mask` is 1 at the pixels that are updated together, and 0 elsewhere.
        """
        if self._magnitudes is None:
            return curvatures
        return self._magnitudes.adjoint(curvatures * self._magnitudes.forward(group_mask))

    @functools.cached_property
    def _magnitudes(self) -> Blur | None:
        """The blur |A|, or None if there is no blur."""
        return self._problem.blur and self._problem.blur.magnitudes()
