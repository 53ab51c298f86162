"""The bases along a joint axis, as small matrices on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.model.joint import Joint


class Basis(NamedTuple):
    analysis: np.ndarray
    """From frames to components."""
    synthesis: np.ndarray
    """From components back to frames."""
    variances: np.ndarray
    """From the noise's variance in the frames to its variance in the components."""


class Bases:
    """The bases for the frames of a window that are `present`, which is a mask.

    What `joint` records by frame is used only if the window has the length that it was chosen for.
    """

    def __init__(self, joint: Joint, present: Sequence[bool]) -> None:
        at, fits = np.flatnonzero(present), len(present) == joint.window
        self._count = count = len(at)
        self._covariance = np.eye(count)
        self._components = np.empty((0, count))
        if fits and joint.covariance:
            self._covariance = np.array(joint.covariance)[np.ix_(at, at)]
        elif fits and joint.sigmas:
            self._covariance = np.diag(np.square(joint.sigmas)[at])
        if joint.pattern:
            self._covariance = with_pattern(self._covariance, joint.pattern)
        if fits and joint.components:
            self._components = np.array(joint.components)[:, at]

    @property
    def whitening(self) -> np.ndarray:
        """The matrix that makes the frames' noise independent, and equal in size."""
        return np.linalg.inv(np.linalg.cholesky(self._covariance))

    @property
    def still(self) -> Basis:
        """The mean of the frames."""
        return self._basis(np.full((1, self._count), 1 / self._count), np.ones((self._count, 1)))

    @property
    def change(self) -> Basis:
        """Each frame's difference from the mean."""
        difference = np.eye(self._count) - 1 / self._count
        return self._basis(difference, np.eye(self._count))

    @property
    def cosine(self) -> Basis:
        """The cosines, without the constant."""
        cosines = _cosines(self._count)[1:]
        return self._basis(cosines, cosines.T)

    @property
    def principal(self) -> Basis:
        """The principal components of the whitened frames, and then what is left of the cosines."""
        rows = np.linalg.qr(np.r_[self._components, _cosines(self._count)].T)[0].T
        analysis = rows @ self.whitening
        return self._basis(analysis, np.linalg.inv(analysis))

    def _basis(self, analysis: np.ndarray, synthesis: np.ndarray) -> Basis:
        squares = np.square(analysis)
        correlated = np.sum(analysis @ self._covariance * analysis, axis=1)
        # Correlated noise cancels in a difference of colours, but a camera's does so only in fine
        # detail. So no component is taken to be quieter than independent noise would make it.
        factors = np.maximum(correlated / (squares @ np.diag(self._covariance)), 1)
        return Basis(analysis, synthesis, squares * factors[:, None])


def with_pattern(covariance: np.ndarray, fraction: float) -> np.ndarray:
    """Return `covariance` with this `fraction` of the variance common to all frames."""
    sigmas = np.sqrt(np.diag(covariance))
    return (1 - fraction) * covariance + fraction * np.outer(sigmas, sigmas)


def _cosines(count: int) -> np.ndarray:
    """Return the orthonormal cosine basis, in rows. For three frames it is luma and chroma."""
    return scipy.fft.dct(np.eye(count), norm="ortho", axis=0)
