"""Samples of an image's Fourier transform, checked against their mask."""

import dataclasses
from typing import Any

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import FourierSampling
from napari_gcd.model.problem import Problem
from napari_gcd.operators.fourier import Fourier
from napari_gcd.reconstruction.input_warnings import kspace_warning
from napari_gcd.reconstruction.measurements import HELD_OUT_FRACTION, with_weights
from napari_gcd.solvers.mri import MRI
from napari_gcd.solvers.reconstruction import ReconstructionSolver


@dataclasses.dataclass(frozen=True, eq=False)
class Kspace:
    """The `Measurement` of MRI: k-space samples and their weights, in memory and on three axes."""

    y: Array
    weights: Array
    shape: tuple[int, ...]
    wavelet_weight: float

    trial_passes = 60

    @classmethod
    def of(
        cls, kspace: Any, sampling: FourierSampling, weights: Array | None, wavelet_weight: float
    ) -> "Kspace":
        y, mask = checks.on_host(kspace), sampling.mask
        if y.shape != mask.shape or y.dtype.kind not in "iufc":
            raise ValueError(
                f"The k-space is {y.dtype} of shape {y.shape}. It must be numbers in the mask's "
                f"shape, {mask.shape}. What the mask leaves out is ignored."
            )
        if weights is not None:
            weights = checks.real_array("weights", weights)
            checks.check_broadcasts("weights", weights, y.shape)
        dtype = np.result_type(checks.result_dtype(y.real.dtype), np.complex64)
        loaded = with_weights(y, mask if weights is None else mask * checks.on_host(weights), dtype)
        index = (slice(None), None) if y.ndim == 2 else ()
        weight = checks.number("wavelet_weight", wavelet_weight, 0)
        return cls(loaded[0][index], loaded[1][index], y.shape, weight)

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.y.shape

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    def input_warnings(self) -> list[str]:
        return list(filter(None, [kspace_warning(self.y)]))

    def result(self, x: Array) -> Array:
        return x.reshape(self.shape)

    def loaded(self) -> "Kspace":
        return self

    def bytes_needed(self) -> int:
        return int(20 * self.weights.nbytes)

    def initial_image(self, kernels: Kernels) -> Array:
        """Return the zero-filled image. A frequency is zero only if its mirror image is missing
        too."""
        valid = self.weights > 0
        mirrored = np.roll(np.flip(valid), 1, (0, 1, 2))
        image = Fourier(np).adjoint(self.y * valid * (2 - mirrored))
        return kernels.put(image, self.dtype)

    def solver_for(
        self, penalty: Problem, kernels: Kernels, strength: float
    ) -> ReconstructionSolver:
        y, weights = (kernels.put(array, array.dtype) for array in (self.y, self.weights))
        return MRI(penalty, kernels, y, weights, self.wavelet_weight)

    def held_out(self, random: np.random.Generator) -> np.ndarray:
        """Return a mask of random frequencies with their mirror images, which carry the same
        information. The lowest frequencies are never held out."""
        held = random.random(self.y.shape) < HELD_OUT_FRACTION / 2
        squared_frequency = sum(
            f**2 for f in np.meshgrid(*map(np.fft.fftfreq, self.y.shape), indexing="ij")
        )
        held |= np.roll(np.flip(held), 1, (0, 1, 2))
        return held & (squared_frequency > HELD_OUT_FRACTION**2)

    def stiffness(self) -> float:
        return float(self.weights.mean())

    def noise(self) -> float:
        """Return 0, for unknown: the highest frequencies may hold the image rather than noise."""
        return 0.0
