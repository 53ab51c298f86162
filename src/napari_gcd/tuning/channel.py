"""One channel's sample with its noise, and settings converted to and from the sample's unit."""

import copy
import functools

import numpy as np

from napari_gcd.engine.measures import penalty_only
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.settings import PER_CHANNEL, Settings
from napari_gcd.noise.model import Noise
from napari_gcd.noise.survey import NoiseSurvey
from napari_gcd.tuning import sampling
from napari_gcd.tuning.risk import SureRisk

_BANDS = 8
"""A sample is cut into this many bands, so that both of its halves see all regions of the image."""


class ChannelSample:
    """One channel's sample `y`, as (value - offset) / unit, and the `noise` model in use for it."""

    def __init__(self, job: Job, index: int) -> None:
        self.job, self.index = job, index
        sample = sampling.read_sample(job, index)
        self.raw, self.weights, self.kappa, self.gaps, self.regions = sample
        self.survey = NoiseSurvey(
            self.raw,
            robust=job.settings.data_fit != "l2",
            noise_alone=None if job.settings.noise is None else sampling.noise_alone(job, index),
        )
        self.y, self.offset, self.unit = self.survey.y, self.survey.offset, self.survey.unit
        self.measured = self.survey.measured is not None
        """Whether the noise was measured, and is not only a quick guess."""
        self.use_noise(self.survey.noise)

    def use_noise(self, noise: Noise) -> None:
        """Switch to the model `noise`, and drop what was cached for the model before it."""
        self.noise = noise
        for name in ("risk", "half_sample"):
            vars(self).pop(name, None)
        self.sigma = noise.sigma

    @functools.cached_property
    def risk(self) -> SureRisk:
        return SureRisk(self.y, self.noise)

    @functools.cached_property
    def half_sample(self) -> "ChannelSample":
        """A copy with every other band of a large sample: the half that varies more.

        That half chooses beta as well as the whole sample does, to 0.02 dB.
        """
        if 2 * self.y.size < sampling.SAMPLE_PIXELS[self.y.ndim] or len(self.y) < _BANDS**2:
            return self
        band = np.arange(len(self.y)) * _BANDS // len(self.y)
        rows = max((band % 2 == 0, band % 2 == 1), key=lambda half: _finite_variance(self.y[half]))
        half = copy.copy(self)
        half.y = self.y[rows]
        half.weights, half.kappa = (a if a is None else a[rows] for a in (self.weights, self.kappa))
        sigmas, joins = self.noise.sigmas[rows], 1 + np.flatnonzero(np.diff(band[rows]))
        half.y[joins], sigmas[joins] = np.nan, 0
        if not sigmas.any():
            return self
        half.use_noise(self.noise._replace(sigmas=sigmas))
        return half

    @functools.cached_property
    def weighting(self) -> float:
        """The factor by which the weights and kappa call for a larger beta."""
        return self.positive_mean(self.weights) / self.positive_mean(self.kappa) ** 2

    def positive_mean(self, array: np.ndarray | None) -> float:
        """Return the mean of the positive weights or kappas, or 1 if there are none."""
        used = np.empty(0) if array is None else array[np.isfinite(self.y) & (array > 0)]
        return float(used.mean()) if used.size else 1.0

    def sample_job(self, model: Settings) -> Job:
        """Return the job that denoises the sample under `model`, with its weights and kappa."""
        return Job.of(self.y, model.replace(weights=self.weights, kappa=self.kappa))

    def to_sample_unit(self, settings: Settings, layout: Layout) -> Settings:
        """Return the cost function of `settings`, for the sample's axes and in its unit."""
        values = {
            name: (settings.for_channel(name, self.index), p) for name, p in _unit_powers(settings)
        }
        scaled = {name: value and value / self.unit**p for name, (value, p) in values.items()}
        return penalty_only(settings, layout).replace(device=self.job.settings.device, **scaled)

    def to_image_unit(self, model: Settings) -> dict[str, float]:
        """Return beta and the two deltas of `model` in the image's unit, to three digits."""
        scaled = rescaled(model, self.unit)
        return {name: float(f"{scaled.for_channel(name, 0):.3g}") for name in PER_CHANNEL}


def rescaled(model: Settings, factor: float) -> Settings:
    """Return `model` for an image that is `factor` times as large."""
    return model.replace(
        **{name: model.for_channel(name, 0) * factor**p for name, p in _unit_powers(model)}
    )


def _unit_powers(settings: Settings) -> list[tuple[str, float]]:
    """Return the name of each value that has a unit, and the power of the image's unit in it.

    If the image is scaled by s, and each value by s to its power, the result is only scaled by s.
    """
    return [("beta", settings.fit_power - settings.penalty_power), ("delta", 1), ("data_delta", 1)]


def _finite_variance(y: np.ndarray) -> float:
    values = y[np.isfinite(y)]
    return float(values.var()) if values.size else 0.0
