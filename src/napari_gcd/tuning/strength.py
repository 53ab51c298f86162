"""Choosing beta, delta and the data fit's threshold from the noisy image."""

import math

import numpy as np
import scipy.ndimage

from napari_gcd.engine.run import evaluate
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.psf import gain, sharpness
from napari_gcd.model.scale import estimate_scale
from napari_gcd.model.settings import Settings
from napari_gcd.tuning import noise
from napari_gcd.tuning.outliers import Impulses, impulses
from napari_gcd.tuning.risk import Risk, minimise, trial_solve
from napari_gcd.tuning.sampling import sample

_MODEL = ("potential", "q", "distance_weighting", "data_fit", "p")
_DELTA = 0.3  # the first guess, in deviations of the noise
_OTHER_DELTAS = (1 / 3, 3)
_WORTHWHILE = 0.002  # the least gain, in variances, for which another delta is taken
_BRACKET = 1.4  # a search tries its start and twice that, so it starts this far below the guess
_PENALTY = 0.25  # the first guess at beta charges this many variances per pixel for noise
_LEFT = 0.4  # the share of the noise that a typical result still holds
_PRIOR, _DETAIL = 1.25, 7.5
"""With blur, beta charges the first in variances, times the blur's sharpness, for differences of
the second times the blurred image's. Both were fitted to photographs and micrographs."""
_MATCHING_STEPS, _MATCHED = 4, 0.05
_OUTLIER, _IMPULSE = 2.0, 8.0  # in deviations: Huber's largest threshold; the least impulse
_MARGIN, _CLUSTERING = 1.6, 4.0  # impulses cluster as their share grows, and then resist more


def choose(job: Job, like: Settings | None = None) -> Job:
    """`job` with every open value chosen. Given `like`, beta smooths about as much as that does."""
    if not (names := job.settings.unchosen):
        return job
    found = [_Channel(job, n, like).choose() for n in range(job.layout.channels)]
    values = {name: tuple(float(f"{each[name]:.3g}") for each in found) for name in names}
    return job.but(**{name: v if len(v) > 1 else v[0] for name, v in values.items()})


def noise_level(job: Job, channel: int) -> float:
    """The standard deviation of one channel's noise."""
    found = _Channel(job, channel)
    return found.unit * found.sigma


class _Channel:
    """One channel's sample. It is shifted and scaled to `unit`, so that float32 always serves."""

    def __init__(self, job: Job, channel: int, like: Settings | None = None) -> None:
        self.job, self.channel, self.like, self.psf = job, channel, like, job.settings.psf
        y, self.weights, self.kappa = sample(job, channel)
        values = y[np.isfinite(y)]
        self.unit = (float(np.ptp(values)) if values.size else 0) or 1.0
        y = (y - (values.min() if values.size else 0)) / self.unit
        self.impulses = Impulses(y, 0.0, 0.0) if job.settings.data_fit == "l2" else impulses(y)
        self.y = y = self.impulses.cleaned
        self.noise = noise.estimate(y) if self.psf is None and like is None else None
        rows = y.reshape(-1, 1, y.shape[-1])
        self.sigma = self.noise.sigma if self.noise else estimate_scale(rows, 1.0).noise
        self.scale = self.sigma if self.psf is None else self._detail()
        """The size of the differences that the penalty chiefly meets."""

    def choose(self) -> dict[str, float]:
        settings = self._scaled(self.job.settings, self.job.layout)
        settings = settings.but(delta=settings.delta or _DELTA * self.scale)
        if settings.beta is None and self.like is not None:
            like = self._scaled(self.like, Layout(self.job.image.shape, self.like))
            settings = settings.but(beta=self._matching_beta(settings, like))
        elif settings.beta is None:
            settings = self._for_data_fit(self._least_squares(settings), settings)
        settings = settings.but(data_delta=settings.data_delta or self._data_delta(settings))
        return {name: settings.value(name, 0) * self.unit**p for name, p in _powers(settings)}

    def _trial(self, settings: Settings) -> Job:
        y = self.y.astype(np.float32)
        return Job.of(y, settings.but(weights=self.weights, kappa=self.kappa))

    def _weighting(self) -> float:
        """By how much the weights and kappa call for a larger beta."""
        factor, present = 1.0, np.isfinite(self.y)
        for array, power in ((self.weights, 1), (self.kappa, -2)):
            if array is not None and (used := array[present & (array > 0)]).size:
                factor *= float(np.mean(used)) ** power
        return factor

    def _least_squares(self, settings: Settings) -> Settings:
        """beta and delta for a least-squares fit: by a rule, and then by SURE where that holds."""
        charge = _PENALTY if self.psf is None else _PRIOR * sharpness(self.psf, self.y.ndim)
        beta = self._weighting() * charge * self.sigma**2 / _penalty(settings, self.scale)
        guess = settings.but(data_fit="l2", beta=beta)
        return self._tuned(guess, self.noise) if self.noise and settings.fit_power > 1 else guess

    def _tuned(self, guess: Settings, model: noise.Noise) -> Settings:
        risk, job = Risk(self.y, model), self._trial(guess)

        def search(settings: Settings, start: float) -> tuple[Settings, float]:
            beta, value = minimise(lambda b: risk(job.but(beta=b, delta=settings.delta)), start)
            return settings.but(beta=beta), value

        first, best = search(guess, guess.value("beta", 0))
        for factor in _OTHER_DELTAS if "delta" in self.job.settings.unchosen else ():
            other = first.but(delta=first.value("delta", 0) * factor)
            other, value = search(other, self._equal_beta(other, first) / _BRACKET)
            if value < best - _WORTHWHILE * float(np.sum(model.deviation**2)):
                return other
        return first

    def _for_data_fit(self, squares: Settings, wanted: Settings) -> Settings:
        """Interpolate beta between that for least squares and that for the absolute value."""
        beta, p = squares.value("beta", 0), wanted.fit_power
        absolute = beta / self.sigma
        if self.psf is None:
            absolute = self._weighting() / self._largest_fit_slope(squares.but(beta=1))
        return squares.but(data_fit=wanted.data_fit, beta=absolute ** (2 - p) * beta ** (p - 1))

    def _data_delta(self, settings: Settings) -> float:
        most = self._largest_fit_slope(settings) / self._weighting() if self.psf is None else 0
        return min(_OUTLIER * self.sigma, most or math.inf)

    def _largest_fit_slope(self, settings: Settings) -> float:
        """The steepest data fit against which the penalty still flattens impulses."""
        height = max(self.impulses.height, _IMPULSE * self.sigma)
        x = np.zeros((3,) * self.y.ndim, np.float32)
        x.ravel()[x.size // 2] = height
        slope = (_own_cost(x, settings) - _own_cost(x / 2, settings)) / (height / 2)
        return slope / (_MARGIN + _CLUSTERING * self.impulses.share)

    def _equal_beta(self, settings: Settings, like: Settings) -> float:
        """The beta at which `settings` charge as much for noise as `like` does."""
        return like.value("beta", 0) * _penalty(like, self.scale) / _penalty(settings, self.scale)

    def _matching_beta(self, settings: Settings, like: Settings) -> float:
        """The beta at which `settings` remove as much as `like` does, high edges included."""

        def removed(model: Settings) -> float:
            job = self._trial(model)
            return math.sqrt(np.nansum(np.square(trial_solve(job) - job.image), dtype=np.float64))

        beta = self._equal_beta(settings, like)
        if not self.job.settings.plain or not (goal := removed(like)):
            return beta
        for _ in range(_MATCHING_STEPS):
            if abs((ratio := removed(settings.but(beta=beta)) / goal or 1) - 1) < _MATCHED:
                break
            beta /= ratio**1.5  # what is removed grows more slowly than beta
        return beta

    def _detail(self) -> float:
        """How large the sharp image's differences may be, going by the blurred one's."""
        smooth = scipy.ndimage.gaussian_filter(self.y, 1.5, truncate=2)
        steps = np.concatenate([np.diff(smooth, axis=a).ravel() for a in range(smooth.ndim)[-2:]])
        steps = np.abs(steps[np.isfinite(steps)])
        return max(_DETAIL * float(steps.mean()) if steps.size else 0, self.sigma) / gain(self.psf)

    def _scaled(self, settings: Settings, layout: Layout) -> Settings:
        """The model of `settings` for the sample's own axes and unit, on the CPU."""
        options = {name: getattr(settings, name) for name in _MODEL}
        for name, power in _powers(settings):
            options[name] = (
                value := settings.value(name, self.channel)
            ) and value / self.unit**power
        spacing = [layout.steps[axis] for axis in layout.axes]
        neighbors = NEIGHBOR_COUNTS[len(layout.axes)][layout.diagonals]
        return Settings(spacing=spacing, neighbors=neighbors, device="cpu", **options)


def _powers(settings: Settings) -> list[tuple[str, float]]:
    """Scaling the image by s gives the same picture if each value is scaled by s to its power."""
    psi = 2 if settings.psi.smooth else settings.q if settings.psi.has_power else 1
    return [("beta", settings.fit_power - psi), ("delta", 1), ("data_delta", 1)]


def _own_cost(x: np.ndarray, settings: Settings) -> float:
    return evaluate(x, Job.of(x, settings.but(data_fit="l2")), np.float32)


def _penalty(settings: Settings, sigma: float) -> float:
    """The penalty per pixel, at beta 1, on noise that is partly smoothed away."""
    ndim = len(settings.spacing or ())
    x = np.random.default_rng(0).standard_normal((math.ceil(4096 ** (1 / ndim)),) * ndim)
    return _own_cost((_LEFT * sigma * x).astype(np.float32), settings.but(beta=1)) / x.size
