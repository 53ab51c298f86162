"""`Measurement`, the protocol for a reconstruction's data, which `Scan` and `Kspace` follow."""

from typing import Any, Protocol

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.reconstruction import ReconstructionSolver

HELD_OUT_FRACTION = 0.05
"""The fraction of the data that is held out to choose beta."""
_MIN_VARIANCE = 1e-12
"""Added to variances, so that two blank views count as unrelated and not as a match."""


class Measurement(Protocol):
    """A frozen dataclass of measured data. The methods from `initial_image` on may be called only
    on the result of `loaded`."""

    @property
    def y(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the image that the user receives."""

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """The shape of the image that is solved for, on the kernels' three axes."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def trial_passes(self) -> int:
        """The maximum number of sweeps in the trial of one strength."""

    def input_warnings(self) -> list[str]:
        """Return a warning for each sign that the data or its geometry is misdescribed."""

    def result(self, x: Array) -> Array:
        """Return `x`, an image of `volume_shape`, reshaped or cropped to `shape`."""

    def bytes_needed(self) -> int:
        """Return the memory for the data and the image, without the penalty's dual variables."""

    def loaded(self) -> Any:
        """Return this measurement in the host's memory, with a weight for each value."""

    def initial_image(self, kernels: Kernels) -> Array:
        """Return the image from a direct formula with no penalty, such as filtered
        backprojection."""

    def solver_for(
        self, penalty: Problem, kernels: Kernels, strength: float
    ) -> ReconstructionSolver: ...

    def held_out(self, random: np.random.Generator) -> np.ndarray:
        """Return a random mask of about HELD_OUT_FRACTION of the values."""

    def stiffness(self) -> float:
        """Return the data term's typical curvature, which is roughly the diagonal of A'WA."""

    def noise(self) -> float:
        """Return the approximate sigma of a value of weight 1, or 0 if it cannot be estimated."""


def with_weights(y: Array, weights: Array | None, dtype: np.dtype) -> tuple[Array, Array]:
    """Return a copy of `y` in memory, and a weight for each value. Missing values are 0 in both."""
    # Both may come from one file, which is read only once if they are computed together.
    if checks.is_dask(y) and checks.is_dask(weights):
        import dask

        y, weights = dask.compute(y, weights)
    y = checks.on_host(y).astype(dtype, order="C")
    host_weights = checks.on_host(1 if weights is None else weights)
    valid = np.isfinite(y)
    full_weights = np.zeros(y.shape, y.real.dtype)
    np.copyto(full_weights, host_weights, where=valid & ~np.isnan(host_weights), casting="unsafe")
    checks.non_negative("weights", full_weights)
    y[full_weights == 0] = 0
    return y, full_weights


def mismatch_fraction(a: np.ndarray, b: np.ndarray) -> float:
    """Return the variance of the difference of two measurements of the same lines, relative to the
    sum of their variances: 0 if they match, and about 1 if they are unrelated."""
    return float((np.var(a - b) + _MIN_VARIANCE) / (np.var(a) + np.var(b) + _MIN_VARIANCE))
