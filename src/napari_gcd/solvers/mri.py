"""MRI reconstruction from Fourier samples: Wang, Li, Yang, Fan and Ye (2014), equation (34)."""

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem
from napari_gcd.operators.fourier import Fourier
from napari_gcd.operators.wavelets import Haar
from napari_gcd.solvers.base import momentum_after
from napari_gcd.solvers.reconstruction import ReconstructionSolver

# In each step, the two proximal steps alternate _ALTERNATIONS times, and each denoising runs
# _DENOISING_SWEEPS sweeps of the dual method.
_DENOISING_SWEEPS, _ALTERNATIONS = 3, 2


class MRI(ReconstructionSolver):
    """The fast iterative shrinkage-thresholding algorithm (FISTA) around the denoiser.

    The image is real. The transform is unitary, so the step is 1 over the largest weight.

    `wavelet_weight` times the l1 norm of the Haar coefficients is added to the cost. The paper
    averages the two proximal steps. Here their duals take turns, which reaches the minimiser.
    """

    def __init__(
        self, penalty: Problem, kernels: Kernels, y: Array, weights: Array, wavelet_weight: float
    ) -> None:
        super().__init__(penalty, kernels, float(weights.max()) or 1.0, lambda x: x)
        self._fourier, self._haar = Fourier(kernels.xp), Haar()
        self._y, self._weights, self._wavelet_weight = y, weights, wavelet_weight
        self._extrapolated, self._sweeps_since_restart = self.x.copy(), 0
        self._removed = kernels.xp.zeros_like(self.x)
        """What the penalty on differences and the bounds removed in the last denoising."""

    def _step(self) -> None:
        kernels, xp, x = self.kernels, self.kernels.xp, self.kernels.xp.empty_like(self.x)
        gradient = self._fourier.adjoint(self._weights * self._residual(self._extrapolated))
        target, threshold = self._extrapolated - gradient / self.mu, self._wavelet_weight / self.mu
        for _ in range(_ALTERNATIONS):
            xp.copyto(self._noisy, target)
            if threshold:
                coefficients = self._haar.forward(target - self._removed)
                self._noisy -= self._haar.adjoint(xp.clip(coefficients, -threshold, threshold))
            self._denoise(x, _DENOISING_SWEEPS)
            self._removed = self._noisy - x
        uphill = kernels.dot(self._extrapolated - x, x - self.x) > 0
        self._sweeps_since_restart = 0 if uphill else self._sweeps_since_restart + 1
        kernels.extrapolate(x, self.x, momentum_after(self._sweeps_since_restart))
        self.x, self._extrapolated = x, self.x

    def misfit(self, weights: Array | None = None) -> float:
        weights = self._weights if weights is None else weights
        return float((weights * abs(self._residual(self.x)) ** 2).sum(dtype=float)) / 2

    def _cost(self) -> float:
        l1_norm = float(abs(self._haar.forward(self.x)).sum(dtype=float))
        return super()._cost() + self._wavelet_weight * l1_norm

    def _residual(self, x: Array) -> Array:
        return self._fourier.forward(x) - self._y
