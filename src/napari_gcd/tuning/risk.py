"""The strength with the least expected error, by Monte Carlo SURE for coloured noise.

For noise with covariance S, the squared error of a denoiser f is estimated without bias by
|f(y) - y|^2 - trace(S) + 2 trace(S J), where J is f's Jacobian. If b is noise of the same kind,
b . J b estimates the last trace, and two solves give J b.
"""

import math
from collections.abc import Callable

import numpy as np

from napari_gcd.engine.planning import Plan, method_for
from napari_gcd.engine.run import solve
from napari_gcd.kernels import devices
from napari_gcd.model.job import Job
from napari_gcd.tuning.noise import Noise

_NUDGE = 0.15  # of the noise: small enough to be linear, and well above a trial's own error
_TRIAL = {"max_iterations": 60, "tol": 0.05}  # good enough to judge a strength by
_STEP, _MOST_STEPS = math.log(2), 6


def trial_solve(job: Job) -> np.ndarray:
    return solve(Plan(job.but(**_TRIAL), method_for(job), devices.select("cpu")))[0]


class Risk:
    """Called with a job on `y`, it gives the estimated squared error, less a constant."""

    def __init__(self, y: np.ndarray, noise: Noise) -> None:
        self._y, self._probe = y.astype(np.float32), noise.draw().astype(np.float32)
        self._starts: list[np.ndarray | None] = [None, None]

    def __call__(self, job: Job) -> float:
        up, down = self._starts[:] = [
            trial_solve(
                job.but(initial=start)._replace(image=self._y + sign * _NUDGE * self._probe)
            )
            for sign, start in zip((1, -1), self._starts, strict=True)
        ]
        terms = np.square((up + down) / 2 - self._y) + self._probe * (up - down) / _NUDGE
        return float(np.nansum(terms, dtype=np.float64))


def minimise(function: Callable[[float], float], start: float) -> tuple[float, float]:
    """Where a function of a positive number is least, and its value there.

    It doubles or halves from `start` until the function rises, and fits a parabola.
    """
    values = {n: function(start * math.exp(n * _STEP)) for n in (0, 1)}
    while True:
        best = min(values, key=values.__getitem__)
        if best - 1 in values and best + 1 in values:
            left, middle, right = (values[best + n] for n in (-1, 0, 1))
            shift = (left - right) / (2 * (left - 2 * middle + right) or 1)
            return start * math.exp((best + shift) * _STEP), middle - (left - right) * shift / 4
        if abs(best) >= _MOST_STEPS:
            return start * math.exp(best * _STEP), values[best]
        n = best + 1 if best - 1 in values else best - 1
        values[n] = function(start * math.exp(n * _STEP))
