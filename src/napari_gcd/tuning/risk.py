"""The least expected error, by Monte Carlo SURE for coloured noise.

For noise with covariance S, the squared error of a denoiser f is estimated without bias by
|f(y) - y|^2 - trace(S) + 2 trace(S J), where J is f's Jacobian. If b is noise of the same kind,
b . J b estimates the last trace, and two solves give J b.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from napari_gcd.engine.planning import Plan, method_for
from napari_gcd.engine.run import solve
from napari_gcd.kernels import devices
from napari_gcd.model.job import Job
from napari_gcd.noise.model import Noise
from napari_gcd.noise.residual import ProbeResponse
from napari_gcd.noise.tolerances import MAX_STEPS, TINY

_NUDGE = 0.3  # of the noise: small enough to be linear, and well above a trial's own error
_TRIAL = {"max_iterations": 60, "tol": 0.05}  # good enough to judge a strength by
_FINE_TRIAL = {"max_iterations": 120, "tol": 0.01}  # for a result with little error of its own
_RIDGE = 3e-4  # in variances: draws the shares together where SURE cannot tell them apart

Results = tuple[np.ndarray, np.ndarray]
"""A denoiser's, for the two `inputs` of a `SureRisk`."""


def trial_solve(job: Job, *, finely: bool = False) -> np.ndarray:
    device = devices.select(job.settings.device)
    return solve(Plan(job.replace(**_FINE_TRIAL if finely else _TRIAL), method_for(job), device))[0]


class SureRisk:
    """A denoiser's squared error on `y`, plus a constant, going by its results on `inputs`."""

    def __init__(self, y: np.ndarray, noise: Noise) -> None:
        self._y, self._probe = y.astype(np.float32), noise.probe(y, _NUDGE)
        self._blank = np.flatnonzero(noise.sigmas == 0)
        # Photons can only be taken away. Other noise is probed to both sides, which is more exact.
        self._back = 0.0 if noise.photon else 0.5
        self.inputs = [self._y + (side - self._back) * self._probe for side in (1, 0)]
        self.finely = False
        self.total = noise.sigma**2 * (y.size - self._blank.size)
        """The noise's own squared error, which is the constant."""
        # By chance a probe is larger or smaller than it should be, above all one of few photons.
        self._size = math.sqrt(np.sum(self._probe**2, dtype=np.float64) / (self.total or 1)) or 1
        self._starts: list[np.ndarray | None] = [None, None]

    @property
    def latest(self) -> np.ndarray:
        """The minimiser that was found last."""
        return self.inputs[0] if self._starts[0] is None else self._starts[0]

    def solved(self, job: Job) -> list[np.ndarray]:
        """The minimisers for `inputs`. Each call starts from those of the last."""
        pairs = zip(self.inputs, self._starts, strict=True)
        found = [
            trial_solve(job.replace(initial=start)._replace(image=y), finely=self.finely)
            for y, start in pairs
        ]
        self._starts[:] = found
        return found

    def __call__(self, job: Job) -> float:
        up, down = self.solved(job)
        return self.of((up, down))

    def of(self, results: Results) -> float:
        residual, trace = self._terms(*results)
        return _dot(residual, residual) + 2 * trace

    def nudge(self, results: Results) -> ProbeResponse:
        return ProbeResponse(self._probe / self._size, (results[0] - results[1]) / self._size)

    def blend(self, fixed: list[Results], options: list[Results]) -> tuple[np.ndarray, int]:
        """The best blend of the `fixed` denoisers and one of the `options`, and which that is.

        The shares are not negative and have a sum of 1. The option's comes last.
        """
        residuals, traces = zip(*(self._terms(*both) for both in fixed + options), strict=True)
        linear, products = np.array(traces) / self.total, np.empty((len(traces),) * 2)
        for a, b in zip(*np.triu_indices(len(traces)), strict=True):
            products[a, b] = products[b, a] = _dot(residuals[a], residuals[b])
        # With a sum of 1, the linear term can be written as a quadratic one.
        matrix = products / self.total + linear + linear[:, None] + _RIDGE * np.eye(len(linear))
        sets = ([*range(len(fixed)), len(fixed) + n] for n in range(len(options)))
        found = [_least_on_simplex(matrix[np.ix_(chosen, chosen)]) for chosen in sets]
        best = int(np.argmin([value for value, _ in found]))
        return found[best][1], best

    def _terms(self, up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, float]:
        """f(y) - y, and trace(S J)."""
        change, residual = (up - down).ravel(), (down - self._y).ravel()
        change[self._blank] = residual[self._blank] = 0
        trace = _dot(self._probe.ravel(), change) / self._size**2
        change *= self._back
        residual += change
        return residual, trace


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return devices.select("cpu").kernels.dot(a, b)


def _least_on_simplex(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least w'Mw for w >= 0 with a sum of 1, and that w.

    A large constant that is added to all of M is only added to w'Mw, and makes M = R'R. The u >= 0
    that minimises |Ru|^2 + (sum u - 1)^2 is then a multiple of w.
    """
    values, vectors = np.linalg.eigh(matrix + TINY**-0.5)
    root = np.r_[np.sqrt(values.clip(0))[:, None] * vectors.T, np.ones((1, len(matrix)))]
    w = scipy.optimize.nnls(root, np.eye(len(root))[-1])[0]
    w /= w.sum()
    return float(w @ matrix @ w), w


def minimise_on_log_scale(
    function: Callable[[float], float], start: float, step: float
) -> tuple[float, float]:
    """Where a function of a positive number is least, and its value there.

    It goes by factors of `step` from `start` until the function rises, and fits a parabola.
    """
    values = {n: function(start * step**n) for n in (0, 1)}
    while True:
        best = min(values, key=values.__getitem__)
        if best - 1 in values and best + 1 in values:
            left, middle, right = (values[best + n] for n in (-1, 0, 1))
            shift = (left - right) / (2 * (left - 2 * middle + right) or 1)
            return start * step ** (best + shift), middle - (left - right) * shift / 4
        if abs(best) >= MAX_STEPS:
            return start * step**best, values[best]
        n = best + 1 if best - 1 in values else best - 1
        values[n] = function(start * step**n)
