"""Choosing beta, delta and the data fit's threshold from the noisy image."""

import math

import numpy as np

from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.scale import glance
from napari_gcd.model.settings import Settings
from napari_gcd.solvers.run import evaluate
from napari_gcd.tuning import noise
from napari_gcd.tuning.risk import Risk, least
from napari_gcd.tuning.sampling import sample

_DELTA = 0.3
"""The first guess at delta, in standard deviations of the noise."""
_OTHER_DELTAS = (1 / 3, 3)
_WORTHWHILE = 0.002
"""The least gain, as a share of the noise's variance, for which another delta is taken."""
_PENALTY = 0.25
"""The first guess at beta makes the penalty on noise this many variances per pixel."""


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
        settings = self.settings
        found = None if like else noise.estimate(self.y)
        sigma = found.sigma if found else self.rough_sigma()
        settings = settings.but(
            delta=settings.delta or _DELTA * sigma, data_delta=settings.data_delta or sigma
        )
        if settings.beta is None and like is not None:
            before = self._scaled(like)
            settings = settings.but(
                beta=before.beta * _penalty(before, sigma) / _penalty(settings, sigma)
            )
        elif settings.beta is None:
            settings = self._tuned(settings, found, sigma)
        return {
            "beta": settings.value("beta", 0) * self.unit ** _beta_power(settings),
            "delta": settings.value("delta", 0) * self.unit,
            "data_delta": settings.value("data_delta", 0) * self.unit,
        }

    def rough_sigma(self) -> float:
        return glance(self.y.reshape(-1, 1, self.y.shape[-1]), 1.0).noise

    def _tuned(self, settings: Settings, found: noise.Noise | None, sigma: float) -> Settings:
        present = np.isfinite(self.y)
        start = _PENALTY * sigma**2 / _penalty(settings, sigma)
        for array, power in ((self.weights, 1), (self.kappa, -2)):
            if array is not None and (used := array[present & (array > 0)]).size:
                start *= float(np.mean(used)) ** power
        if found is None:
            return settings.but(beta=start)
        risk, model = Risk(self.y, found), settings.but(weights=self.weights, kappa=self.kappa)
        beta, best = least(lambda beta: risk(model.but(beta=beta)), start)
        settings = settings.but(beta=beta)
        if "delta" in self.wanted.unchosen:
            first = settings
            for factor in _OTHER_DELTAS:
                other = first.but(delta=first.value("delta", 0) * factor)
                guess = beta * _penalty(first, sigma) / _penalty(other, sigma)
                its_beta, value = least(
                    lambda b, o=other: risk(model.but(beta=b, delta=o.delta)), guess / 1.4
                )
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


def _penalty(settings: Settings, sigma: float) -> float:
    """The penalty per pixel, at beta 1, on noise that is partly smoothed away.

    Settings that give this the same weight smooth about equally.
    """
    ndim = len(settings.spacing or ())
    shape = (math.ceil(4096 ** (1 / ndim)),) * ndim
    x = (0.4 * sigma * np.random.default_rng(0).standard_normal(shape)).astype(np.float32)
    return evaluate(x, x, settings.but(beta=1), np.float32) / x.size
