"""A denoiser's error, by a Monte Carlo form of Stein's unbiased risk estimate (SURE).

For noise with covariance S, the squared error of a denoiser f is estimated without bias by
|f(y) - y|^2 - trace(S) + 2 trace(S J), where J is f's Jacobian. If the probe b is noise of the same
kind, b . J b estimates the last trace, and two solves give J b.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
import scipy

from napari_gcd.engine.planning import Plan, method_for
from napari_gcd.engine.run import solve
from napari_gcd.kernels import devices
from napari_gcd.model.job import Job
from napari_gcd.noise.frames import SeriesNoise
from napari_gcd.noise.model import Noise
from napari_gcd.noise.residual import ProbeResponse
from napari_gcd.noise.tolerances import MAX_STEPS, TINY

PROBE_AMPLITUDE = 0.3
"""The probe's size, relative to the noise. It is small enough for a linear response, and well above
a trial solve's own error."""
_TRIAL_OPTIONS = {"max_iterations": 60, "tol": 0.05}  # good enough to judge a strength by
_PRECISE_TRIAL_OPTIONS = {"max_iterations": 120, "tol": 0.01}
"""For a result with so little error of its own that a quick trial would mislead."""
_RIDGE = 3e-4
"""In noise variances. It draws a blend's weights together where SURE cannot tell them apart."""

Results = tuple[np.ndarray, np.ndarray]
"""A denoiser's results for the two `inputs` of a `SureRisk`."""


def trial_solve(job: Job, *, precise: bool = False) -> np.ndarray:
    """Return the minimiser of `job`, solved only as far as is needed to judge a strength."""
    device = devices.select(job.settings.device)
    return solve(
        Plan(
            job.replace(**_PRECISE_TRIAL_OPTIONS if precise else _TRIAL_OPTIONS),
            method_for(job),
            device,
        )
    )[0]


class SureRisk:
    """Estimates a denoiser's squared error on `y`, plus a constant, from two of its results.

    The two `inputs` to denoise differ by the probe: "up" has more of it, and "down" less.
    """

    def __init__(self, y: np.ndarray, noise: Noise | SeriesNoise) -> None:
        self._y, self._probe = y.astype(np.float32), noise.probe(y, PROBE_AMPLITUDE)
        self._blank = np.flatnonzero(noise.sigmas == 0)
        # Photons can only be taken away. Other noise is probed to both sides, which is more exact.
        self._down_fraction = 0.0 if noise.photon else 0.5
        self.inputs = [self._y + (side - self._down_fraction) * self._probe for side in (1, 0)]
        self.precise = False
        self.noise_energy = noise.sigma**2 * (y.size - self._blank.size)
        """The noise's sum of squares, which is the constant in every estimate."""
        # The probe's size is measured, because chance makes it larger or smaller than intended,
        # above all where photons are few.
        self._probe_size = (
            math.sqrt(np.sum(self._probe**2, dtype=np.float64) / (self.noise_energy or 1)) or 1
        )
        self._starts: list[np.ndarray | None] = [None, None]

    @property
    def last_minimiser(self) -> np.ndarray:
        """The last minimiser of the first input, or that input itself before any solve."""
        return self.inputs[0] if self._starts[0] is None else self._starts[0]

    def minimisers(self, job: Job) -> list[np.ndarray]:
        """Return the minimisers for the two `inputs`. Each call starts from those of the last."""
        pairs = zip(self.inputs, self._starts, strict=True)
        minimisers = [
            trial_solve(job.replace(initial=start)._replace(image=y), precise=self.precise)
            for y, start in pairs
        ]
        self._starts[:] = minimisers
        return minimisers

    def __call__(self, job: Job) -> float:
        up, down = self.minimisers(job)
        return self.of_results((up, down))

    def of_results(self, results: Results) -> float:
        """Return the risk of the denoiser that gave these `results`."""
        residual, trace = self._terms(*results)
        return _dot(residual, residual) + 2 * trace

    def probe_response(self, results: Results) -> ProbeResponse:
        """Return the probe and its effect on `results`, both scaled to the noise's size."""
        return ProbeResponse(
            self._probe / self._probe_size, (results[0] - results[1]) / self._probe_size
        )

    def blend(self, fixed: list[Results], options: list[Results]) -> tuple[np.ndarray, int]:
        """Return the weights of the best blend, and the index of the option that is in it.

        A blend holds all the `fixed` denoisers and one of the `options`. The weights are not
        negative and have a sum of 1. The option's weight comes last.
        """
        matrix = self._risk_matrix(fixed + options)
        blends = ([*range(len(fixed)), len(fixed) + n] for n in range(len(options)))
        solutions = [_minimise_on_simplex(matrix[np.ix_(members, members)]) for members in blends]
        best = int(np.argmin([value for value, _ in solutions]))
        return solutions[best][1], best

    def best_pair(self, candidates: list[Results]) -> np.ndarray:
        """Return the weights of the best blend that holds at most two of the `candidates`."""
        matrix, weights = self._risk_matrix(candidates), np.zeros(len(candidates))
        solutions = {
            pair: _minimise_on_simplex(matrix[np.ix_(pair, pair)])
            for pair in itertools.combinations(range(len(candidates)), 2)
        }
        best = min(solutions, key=lambda pair: solutions[pair][0])
        weights[list(best)] = solutions[best][1]
        return weights

    def _risk_matrix(self, candidates: list[Results]) -> np.ndarray:
        """Return M, such that w'Mw is the risk of the blend with weights w, if they sum to 1."""
        residuals, traces = zip(*(self._terms(*results) for results in candidates), strict=True)
        linear, products = np.array(traces) / self.noise_energy, np.empty((len(traces),) * 2)
        for a, b in zip(*np.triu_indices(len(traces)), strict=True):
            products[a, b] = products[b, a] = _dot(residuals[a], residuals[b])
        # With a sum of 1, the linear term can be written as a quadratic one.
        ridge = _RIDGE * np.eye(len(linear))
        return products / self.noise_energy + linear + linear[:, None] + ridge

    def _terms(self, up: np.ndarray, down: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the residual f(y) - y, and trace(S J)."""
        change, residual = (up - down).ravel(), (down - self._y).ravel()
        change[self._blank] = residual[self._blank] = 0
        trace = _dot(self._probe.ravel(), change) / self._probe_size**2
        change *= self._down_fraction
        residual += change
        return residual, trace


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return devices.select("cpu").kernels.dot(a, b)


def _minimise_on_simplex(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the minimum of w'Mw for w >= 0 with a sum of 1, and that w.

    Adding a large constant to every entry of M only adds it to w'Mw, and lets M be factored as R'R.
    The u >= 0 that minimises |Ru|^2 + (sum u - 1)^2 is then a multiple of w.
    """
    values, vectors = np.linalg.eigh(matrix + TINY**-0.5)
    root = np.r_[np.sqrt(values.clip(0))[:, None] * vectors.T, np.ones((1, len(matrix)))]
    w = scipy.optimize.nnls(root, np.eye(len(root))[-1])[0]
    w /= w.sum()
    return float(w @ matrix @ w), w


def minimise_on_log_scale(
    function: Callable[[float], float], start: float, step: float
) -> tuple[float, float]:
    """Return where a `function` of a positive number is least, and its value there.

    The search goes by factors of `step` from `start` until the function rises, and fits a parabola.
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
