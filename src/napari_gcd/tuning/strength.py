"""Choosing beta, delta and the data fit's threshold from the noisy image."""

import math
from typing import Any

import numpy as np
import scipy.ndimage

from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.psf import gain, sharpness
from napari_gcd.model.scale import glance
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.run import evaluate
from napari_gcd.tuning import noise
from napari_gcd.tuning.outliers import Impulses, impulses
from napari_gcd.tuning.risk import Risk, least, roughly
from napari_gcd.tuning.sampling import sample

_DELTA = 0.3
"""The first guess at delta, in standard deviations of the noise."""
_OTHER_DELTAS = (1 / 3, 3)
_WORTHWHILE = 0.002
"""The least gain, as a share of the noise's variance, for which another delta is taken."""
_PENALTY = 0.25
"""The first guess at beta makes the penalty on noise this many variances per pixel."""
_PRIOR = 1.25
"""With blur, beta makes the penalty on the image's detail this many variances per pixel, times
the blur's sharpness. It was fitted to photographs and micrographs under Gaussian blurs."""
_MATCHING_STEPS, _MATCHED = 4, 0.05
_OUTLIER = 2.0
"""The largest threshold for Huber's fit, in standard deviations of the noise."""


def resolve(image: Array, settings: Settings) -> Settings:
    """`settings` with a number for every value that was left to be chosen."""
    return _for_each_channel(image, settings, None)


def matched(image: Array, settings: Settings, like: Settings) -> Settings:
    """As `resolve`, but beta is chosen to smooth about as much as `like` does."""
    return _for_each_channel(image, settings, like)


def noise_level(image: Array, settings: Settings, channel: int) -> float:
    """The standard deviation of one channel's noise."""
    found = _Channel(image, settings, Layout(image.shape, settings), channel)
    model = noise.estimate(found.y)
    return found.unit * (model.sigma if model else found.rough_sigma())


def _for_each_channel(image: Array, settings: Settings, like: Settings | None) -> Settings:
    if not settings.unchosen:
        return settings
    layout = Layout(image.shape, settings)
    found = [_Channel(image, settings, layout, n).choose(like) for n in range(layout.channels)]
    values = {
        name: tuple(float(f"{each[name]:.3g}") for each in found) for name in settings.unchosen
    }
    return settings.but(**{name: v if len(v) > 1 else v[0] for name, v in values.items()})


class _Channel:
    """One channel's sample. It is shifted and scaled to `unit`, so that float32 always serves."""

    def __init__(self, image: Array, settings: Settings, layout: Layout, channel: int) -> None:
        self.shape, self.channel, self.wanted = image.shape, channel, settings
        y, self.weights, self.kappa = sample(image, settings, layout, channel)
        values = y[np.isfinite(y)]
        self.unit = (float(np.ptp(values)) if values.size else 0) or 1.0
        self.y = (y - (values.min() if values.size else 0)) / self.unit
        self.settings = self._scaled(settings)

    def choose(self, like: Settings | None) -> dict[str, float]:
        settings, wild = self.settings, Impulses(self.y, 0.0, 0.0)
        if settings.data_fit != "l2":
            wild = impulses(self.y)
            self.y = wild.cleaned
        blurred = self.wanted.psf is not None
        found = None if like or blurred else noise.estimate(self.y)
        sigma = found.sigma if found else self.rough_sigma()
        # The size of the differences that the penalty chiefly meets.
        scale = self._detail(sigma) if blurred else sigma
        settings = settings.but(delta=settings.delta or _DELTA * scale)
        if settings.beta is None and like is not None:
            settings = settings.but(beta=self._matching(settings, self._scaled(like), scale))
        elif settings.beta is None:
            squares = settings.but(data_fit="l2")
            squares = squares.but(
                beta=self._guess(
                    squares,
                    sigma,
                    scale,
                    _PRIOR * sharpness(self.wanted.psf, self.y.ndim) if blurred else _PENALTY,
                )
            )
            if found is not None and settings.fit_power > 1:
                squares = self._tuned(squares, found, sigma)
            beta, p = squares.value("beta", 0), settings.fit_power
            absolute = (
                beta / sigma
                if blurred
                else self._trust() / _resistance(squares.but(beta=1), wild, sigma)
            )
            settings = squares.but(
                data_fit=settings.data_fit, beta=absolute ** (2 - p) * beta ** (p - 1)
            )
        if settings.data_delta is None:
            most = math.inf if blurred else _resistance(settings, wild, sigma) / self._trust()
            settings = settings.but(data_delta=min(_OUTLIER * sigma, most or math.inf))
        return {
            "beta": settings.value("beta", 0) * self.unit ** _beta_power(settings),
            "delta": settings.value("delta", 0) * self.unit,
            "data_delta": settings.value("data_delta", 0) * self.unit,
        }

    def rough_sigma(self) -> float:
        return glance(self.y.reshape(-1, 1, self.y.shape[-1]), 1.0).noise

    def _trust(self) -> float:
        """By how much the weights and kappa call for a larger beta."""
        factor, present = 1.0, np.isfinite(self.y)
        for array, power in ((self.weights, 1), (self.kappa, -2)):
            if array is not None and (used := array[present & (array > 0)]).size:
                factor *= float(np.mean(used)) ** power
        return factor

    def _guess(self, settings: Settings, sigma: float, scale: float, variances: float) -> float:
        """The beta that charges so many of the noise's `variances` for differences of `scale`."""
        return self._trust() * variances * sigma**2 / _penalty(settings, scale)

    def _matching(self, settings: Settings, like: Settings, scale: float) -> float:
        """The beta at which `settings` remove as much from the sample as `like` does.

        Equal penalties on noise are only a start, as potentials differ most at high edges.
        """
        y = self.y.astype(np.float32)

        def removed(model: Settings) -> float:
            x = roughly(y, model.but(weights=self.weights, kappa=self.kappa))
            return math.sqrt(np.nansum(np.square(x - y), dtype=np.float64))

        beta = like.value("beta", 0) * _penalty(like, scale) / _penalty(settings, scale)
        if not self.wanted.plain or not (goal := removed(like)):
            return beta
        for _ in range(_MATCHING_STEPS):
            if abs((ratio := removed(settings.but(beta=beta)) / goal or 1) - 1) < _MATCHED:
                break
            beta /= ratio**1.5  # what is removed grows more slowly than beta
        return beta

    def _detail(self, sigma: float) -> float:
        """How large the sharp image's differences may be, going by the blurred one's."""
        smooth = scipy.ndimage.gaussian_filter(self.y, 1.5, truncate=2)
        steps = np.concatenate(
            [np.abs(np.diff(smooth, axis=a)).ravel() for a in range(smooth.ndim)[-2:]]
        )
        steps = steps[np.isfinite(steps)]
        return max(7.5 * float(steps.mean()) if steps.size else 0.0, sigma) / gain(self.wanted.psf)

    def _tuned(self, settings: Settings, found: noise.Noise, sigma: float) -> Settings:
        start = settings.value("beta", 0)
        risk, model = Risk(self.y, found), settings.but(weights=self.weights, kappa=self.kappa)

        def search(delta: Any, start: float) -> tuple[float, float]:
            return least(lambda beta: risk(model.but(beta=beta, delta=delta)), start)

        beta, best = search(settings.delta, start)
        settings = settings.but(beta=beta)
        if "delta" in self.wanted.unchosen:
            first = settings
            for factor in _OTHER_DELTAS:
                other = first.but(delta=first.value("delta", 0) * factor)
                guess = beta * _penalty(first, sigma) / _penalty(other, sigma)
                its_beta, value = search(other.delta, guess / 1.4)
                if value < best - _WORTHWHILE * float(np.sum(found.deviation**2)):
                    best, settings = value, other.but(beta=its_beta)
                    break
        return settings

    def _scaled(self, settings: Settings) -> Settings:
        """The model of `settings` for the sample's own axes and unit, on the CPU."""
        layout = Layout(self.shape, settings)
        powers = {"beta": _beta_power(settings), "delta": 1, "data_delta": 1}
        values = {name: settings.value(name, self.channel) for name in powers}
        kept = ("potential", "q", "distance_weighting", "data_fit", "p")
        return Settings(
            spacing=[layout.steps[axis] for axis in layout.axes],
            neighbors=NEIGHBOR_COUNTS[len(layout.axes)][layout.diagonals],
            device="cpu",
            **{name: getattr(settings, name) for name in kept},
            **{name: value and value / self.unit ** powers[name] for name, value in values.items()},
        )


def _beta_power(settings: Settings) -> float:
    """Scaling the image by s scales the beta that gives the same picture by s to this power."""
    psi = settings.psi
    return settings.fit_power - (2 if psi.smooth else settings.q if psi.has_power else 1)


def _resistance(settings: Settings, wild: Impulses, sigma: float) -> float:
    """The strongest pull of the data fit against which the penalty still flattens impulses.

    A lone impulse gives way to the penalty's whole slope. Clusters, which grow common as there
    are more impulses, need a margin.
    """
    shape, height = (3,) * len(settings.spacing or ()), max(wild.height, 8 * sigma)
    x = np.zeros(shape, np.float32)
    x.ravel()[x.size // 2] = height
    plain = settings.but(data_fit="l2")
    full, half = (evaluate(v, v, plain, np.float32) for v in (x, x / 2))
    return (full - half) / (height / 2) / (1.6 + 4 * wild.share)


def _penalty(settings: Settings, sigma: float) -> float:
    """The penalty per pixel, at beta 1, on noise that is partly smoothed away.

    Settings that give this the same weight smooth about equally.
    """
    ndim = len(settings.spacing or ())
    shape = (math.ceil(4096 ** (1 / ndim)),) * ndim
    x = (0.4 * sigma * np.random.default_rng(0).standard_normal(shape)).astype(np.float32)
    return evaluate(x, x, settings.but(beta=1, data_fit="l2"), np.float32) / x.size
