"""What a reconstruction needs of its data. `Scan` and `Kspace` both are a `Measurement`."""

from typing import Any, Protocol

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem
from napari_gcd.solvers.reconstruction import ReconstructionSolver

HELD_OUT_FRACTION = 0.05
_LEAST_VARIANCE = 1e-12  # so that two blank views count as unrelated, and not as a match


class Measurement(Protocol):
    """A frozen dataclass. All from `direct` on needs it to be `loaded`."""

    @property
    def y(self) -> Array: ...

    @property
    def weights(self) -> Array: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result."""

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """Of the image, on the kernels' axes."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def trial_passes(self) -> int:
        """The most that a trial of a strength takes."""

    def input_warnings(self) -> list[str]:
        """Warnings that it may not be what it is taken for."""

    def result(self, x: Array) -> Array:
        """An image of `volume_shape`, in `shape`."""

    def bytes_needed(self) -> int:
        """For the data and the image, without the penalty's dual variables."""

    def loaded(self) -> Any:
        """It in the host's memory, with a weight for each value."""

    def initial_image(self, kernels: Kernels) -> Array:
        """The image by a formula, with no penalty."""

    def solver_for(
        self, penalty: Problem, kernels: Kernels, strength: float
    ) -> ReconstructionSolver: ...

    def held_out(self, random: np.random.Generator) -> np.ndarray:
        """A mask of about HELD_SHARE of the values."""

    def stiffness(self) -> float:
        """About the diagonal of A'WA."""

    def noise(self) -> float:
        """About the standard deviation of a value of weight 1, or 0 if it cannot be told."""


def with_weights(y: Array, weights: Array | None, dtype: np.dtype) -> tuple[Array, Array]:
    """A copy of `y` in memory, and a weight for each value. Missing ones have 0 in both."""
    if checks.is_dask(y) and checks.is_dask(weights):  # they may come from one file
        import dask

        y, weights = dask.compute(y, weights)
    y, given = (
        checks.on_host(y).astype(dtype, order="C"),
        checks.on_host(1 if weights is None else weights),
    )
    known = np.isfinite(y)
    own = np.zeros(y.shape, y.real.dtype)
    np.copyto(own, given, where=known & ~np.isnan(given), casting="unsafe")
    checks.non_negative("weights", own)
    y[own == 0] = 0
    return y, own


def mismatch_fraction(a: np.ndarray, b: np.ndarray) -> float:
    """The share of their variance by which two measurements of the same lines differ."""
    return float((np.var(a - b) + _LEAST_VARIANCE) / (np.var(a) + np.var(b) + _LEAST_VARIANCE))
