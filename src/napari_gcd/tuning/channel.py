"""One channel's sample, with all that is measured in it."""

import functools

import numpy as np

from napari_gcd.engine.measures import bare_model
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.scale import estimate_scale, refuse_marks
from napari_gcd.model.settings import Settings
from napari_gcd.tuning import blanks, noise
from napari_gcd.tuning.outliers import Impulses, impulses
from napari_gcd.tuning.risk import Risk
from napari_gcd.tuning.sampling import sample

_NO_NOISE = 1e-3  # of the range: under one grey level, and still a scale for delta


class Channel:
    """The sample `y` is (value - offset) / unit, so that float32 always serves."""

    def __init__(self, job: Job, index: int) -> None:
        self.job, self.index = job, index
        y, self.weights, self.kappa, self.gaps = sample(job, index)
        self.blanks = blanks.find(y)
        if self.blanks.no_data:
            y[np.isin(y, self.blanks.no_data)] = np.nan
        values = y[np.isfinite(y)]
        self.offset = float(values.min()) if values.size else 0.0
        self.unit = (float(np.ptp(values)) if values.size else 0) or 1.0
        refuse_marks(y.reshape(-1, 1, y.shape[-1]), self.offset, float(values.max(initial=0)))
        self._step = float((values == np.rint(values)).all()) / self.unit
        y = ((y - self.offset) / self.unit).astype(np.float32)
        self.impulses = Impulses(y, 0.0, 0.0) if job.settings.data_fit == "l2" else impulses(y)
        self.y = self.impulses.cleaned

    @functools.cached_property
    def measured(self) -> noise.Noise | None:
        return noise.estimate(self.y, self.blanks, self._step)

    @functools.cached_property
    def noise(self) -> noise.Noise:
        return self.measured or noise.white(self.y, self.quick_sigma)

    @functools.cached_property
    def quick_sigma(self) -> float:
        if self.blanks.drawn:
            return _NO_NOISE
        return estimate_scale(self.y.reshape(-1, 1, self.y.shape[-1]), 1.0).noise

    @functools.cached_property
    def sigma(self) -> float:
        return self.measured.sigma if self.measured else self.quick_sigma

    @functools.cached_property
    def risk(self) -> Risk:
        return Risk(self.y, self.noise)

    @functools.cached_property
    def weighting(self) -> float:
        """By how much the weights and kappa call for a larger beta."""
        factor, present = 1.0, np.isfinite(self.y)
        for array, power in ((self.weights, 1), (self.kappa, -2)):
            if array is not None and (used := array[present & (array > 0)]).size:
                factor *= float(np.mean(used)) ** power
        return factor

    def trial(self, model: Settings) -> Job:
        return Job.of(self.y, model.but(weights=self.weights, kappa=self.kappa))

    def scaled(self, settings: Settings, layout: Layout) -> Settings:
        """The model of `settings` for the sample's own axes and unit."""
        values = {name: (settings.value(name, self.index), p) for name, p in _powers(settings)}
        scaled = {name: value and value / self.unit**p for name, (value, p) in values.items()}
        return bare_model(settings, layout).but(device=self.job.settings.device, **scaled)

    def unscaled(self, model: Settings) -> dict[str, float]:
        """beta and the two deltas of `model` in the image's unit, to three digits."""
        return {
            name: float(f"{model.value(name, 0) * self.unit**p:.3g}") for name, p in _powers(model)
        }


def _powers(settings: Settings) -> list[tuple[str, float]]:
    """Scaling the image by s gives the same picture if each value is scaled by s to its power."""
    return [("beta", settings.fit_power - settings.penalty_power), ("delta", 1), ("data_delta", 1)]
