"""One channel's sample, with its noise and what the settings make of it."""

import copy
import functools

import numpy as np

from napari_gcd.engine.measures import penalty_only
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import Settings
from napari_gcd.noise.model import Noise
from napari_gcd.noise.survey import NoiseSurvey
from napari_gcd.tuning import sampling
from napari_gcd.tuning.risk import SureRisk

_BANDS = 8  # into which a sample is cut, so that both its halves see all parts of the image


class ChannelSample:
    """The sample `y` is (value - offset) / unit. `noise` is the model in use for it."""

    def __init__(self, job: Job, index: int) -> None:
        self.job, self.index = job, index
        self.raw, self.weights, self.kappa, self.gaps = sampling.sample(job, index)
        self.survey = NoiseSurvey(
            self.raw,
            robust=job.settings.data_fit != "l2",
            noise_alone=None if job.settings.noise is None else sampling.noise_alone(job, index),
        )
        self.y, self.offset, self.unit = self.survey.y, self.survey.offset, self.survey.unit
        self.measured = self.survey.measured is not None
        """Whether the noise is more than a guess."""
        self.use(self.survey.noise)

    def use(self, noise: Noise) -> None:
        self.noise = noise
        for name in ("risk", "halved"):
            vars(self).pop(name, None)
        self.sigma = noise.sigma

    @functools.cached_property
    def risk(self) -> SureRisk:
        return SureRisk(self.y, self.noise)

    @functools.cached_property
    def halved(self) -> "ChannelSample":
        """The channel with every other band of a large sample: the half that varies more.

        That chooses beta as well as the whole sample does, to 0.02 dB.
        """
        if 2 * self.y.size < sampling.PIXELS[self.y.ndim] or len(self.y) < _BANDS**2:
            return self
        band = np.arange(len(self.y)) * _BANDS // len(self.y)
        kept = max((band % 2 == 0, band % 2 == 1), key=lambda half: _spread(self.y[half]))
        half = copy.copy(self)
        half.y = self.y[kept]
        half.weights, half.kappa = (a if a is None else a[kept] for a in (self.weights, self.kappa))
        sigmas, joins = self.noise.sigmas[kept], 1 + np.flatnonzero(np.diff(band[kept]))
        half.y[joins], sigmas[joins] = np.nan, 0
        if not sigmas.any():
            return self
        half.use(self.noise._replace(sigmas=sigmas))
        return half

    @functools.cached_property
    def weighting(self) -> float:
        """By how much the weights and kappa call for a larger beta."""
        return self.mean_of(self.weights) / self.mean_of(self.kappa) ** 2

    def mean_of(self, array: np.ndarray | None) -> float:
        """Return the mean of the positive weights or kappas, or 1 if there are none."""
        used = np.empty(0) if array is None else array[np.isfinite(self.y) & (array > 0)]
        return float(used.mean()) if used.size else 1.0

    def trial(self, model: Settings) -> Job:
        return Job.of(self.y, model.replace(weights=self.weights, kappa=self.kappa))

    def scaled(self, settings: Settings, layout: Layout) -> Settings:
        """The model of `settings` for the sample's own axes and unit."""
        values = {
            name: (settings.for_channel(name, self.index), p) for name, p in _powers(settings)
        }
        scaled = {name: value and value / self.unit**p for name, (value, p) in values.items()}
        return penalty_only(settings, layout).replace(device=self.job.settings.device, **scaled)

    def unscaled(self, model: Settings) -> dict[str, float]:
        """beta and the two deltas of `model` in the image's unit, to three digits."""
        return {
            name: float(f"{model.for_channel(name, 0) * self.unit**p:.3g}")
            for name, p in _powers(model)
        }


def _powers(settings: Settings) -> list[tuple[str, float]]:
    """Scaling the image by s gives the same picture if each value is scaled by s to its power."""
    return [("beta", settings.fit_power - settings.penalty_power), ("delta", 1), ("data_delta", 1)]


def _spread(y: np.ndarray) -> float:
    values = y[np.isfinite(y)]
    return float(values.var()) if values.size else 0.0
