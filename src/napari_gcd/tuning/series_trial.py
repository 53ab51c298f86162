"""The sample of a series on which the candidates are tried, and its frames denoised alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_gcd.engine.prepare import LoadedPart
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.job import Job
from napari_gcd.model.joint import Joint
from napari_gcd.model.layout import Part
from napari_gcd.model.noise_model import NoiseModel
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.noise import estimation, frames, lone_pixels, residual
from napari_gcd.noise.model import Noise
from napari_gcd.refine.filters import Filters
from napari_gcd.refine.space import Space
from napari_gcd.tuning import blend
from napari_gcd.tuning.channel import ChannelSample, rescaled
from napari_gcd.tuning.risk import Results, SureRisk, trial_solve
from napari_gcd.tuning.series import trial_pixels


class ChosenChannel(NamedTuple):
    sample: ChannelSample
    model: Settings
    """The automatic strength, in the sample's unit."""
    refinement: Refinement
    """In the image's unit."""


class SeriesTrial:
    """Some of the `crops` side by side, as `y`. Its unit is the largest sigma of any channel.

    Each channel's offset is taken off. Lone pixels are repaired, and missing ones are filled in.
    """

    def __init__(self, channels: list[ChosenChannel], crops: list[np.ndarray]) -> None:
        self.channels, layout = channels, channels[0].sample.job.layout
        self.kernels = devices.select(channels[0].model.device).kernels
        self.unit = max(max(channel.refinement.noise.sigma) for channel in channels)
        long_axes = [layout.axes.index(axis) for axis in layout.nonsingleton_axes]
        self._axis = long_axes[0]
        """The smoothed axis along which crops lie side by side."""
        count = min(max(1, round(trial_pixels(layout) / crops[0].size)), len(crops))
        chosen = [crops[n * len(crops) // count] for n in range(count)]
        raw = np.concatenate(chosen, 1 + self._axis)
        self._frames_of = (
            [slice(t, t + 1) for t in range(len(raw))] if channels[1:] else [slice(None)]
        )
        for channel, at in zip(channels, self._frames_of, strict=True):
            raw[at] = _repaired(raw[at], channel.refinement.noise)
        valid, self.y = np.isfinite(raw), self.normalised(raw)
        self.present: list[bool] = valid.reshape(len(raw), -1).any(axis=1).tolist()
        self.noise = frames.SeriesNoise(
            [
                self._noise_of(channels[t % len(channels)], self.y[t], valid[t])
                for t in range(len(raw))
            ]
        )
        self.factors: tuple[float, ...] = ()
        """Each frame's variance over the model's, if the series is one window and they differ."""
        first = self.noise.frames[0]
        if (
            len(channels) == 1
            and len(raw) == layout.shape[layout.joint_axis or 0]
            and not first.photon
        ):
            factors = frames.variance_factors(np.where(valid, self.y, np.nan), first)
            if factors is not None:
                self.factors = blend.rounded(factors)
                pairs = zip(self.noise.frames, self.factors, strict=True)
                self.noise = frames.SeriesNoise([noise.weakened(f**0.5) for noise, f in pairs])
        self._valid = valid
        self._starts: list[np.ndarray | None] = [None] * len(channels)
        axis_map = [*[None] * 3, *long_axes][-3:]
        self.space = Space(
            axis_map, [0] * len(layout.axes), channels[0].refinement.noise, self.kernels
        )

    def common_fractions(self) -> tuple[float, float]:
        """Return the fractions of the noise that near and distant frames have in common."""
        noise = self.noise.frames[0]
        if len(self.channels) > 1 or self.factors or noise.photon:
            return 0.0, 0.0
        return frames.common_fractions(np.where(self._valid, self.y, np.nan), noise)

    def normalised(self, raw: np.ndarray) -> np.ndarray:
        """Return the series `raw` in the trial's unit. A missing pixel gets its mean in time."""
        offsets = np.array([channel.sample.offset for channel in self.channels])
        y = ((raw.T - offsets).T / self.unit).astype(np.float32)
        if (valid := np.isfinite(y)).all():
            return y
        counts = valid.sum(axis=0, dtype=np.float32)
        mean = np.where(counts, np.nansum(y, axis=0) / counts.clip(1), np.nanmean(y))
        return np.where(valid, y, mean)

    def to_device(self, series: np.ndarray) -> Array:
        """Return `series` as a stack for `space`."""
        shape = [1, 1, 1, *(n for n in series.shape[1:] if n > 1)][-3:]
        return self.kernels.put(series.reshape(len(series), *shape), np.dtype(np.float32))

    def alone(self, y: np.ndarray) -> list[np.ndarray]:
        """Return the frames of `y` refined alone, their pilots, and the noise's variance."""
        outputs = [np.empty_like(y) for _ in range(3)]
        alone, pilot, variance = outputs
        for n, (channel, at) in enumerate(zip(self.channels, self._frames_of, strict=True)):
            job = Job.of(y[at], self._model_of(channel))
            x = self._starts[n] = trial_solve(job.replace(initial=self._starts[n]))
            for part, filters in self._filters(job, channel, x.copy()):
                arrays = *filters.pilot_and_variance(1.0), filters.blend()
                for output, array in zip((pilot, variance, alone), arrays, strict=True):
                    _store(output[at], job, part, array)
        return outputs

    def residuals(self, risk: SureRisk, results: Results) -> list[residual.Residual]:
        """Return each channel's figures for what `results` remove, once their spots are back."""
        probe, y, x, figures = risk.probe_response(results), risk.inputs[1], results[1].copy(), []
        for channel, at in zip(self.channels, self._frames_of, strict=True):
            job = Job.of(y[at], self._model_of(channel))
            for part, filters in self._filters(job, channel, x[at]):
                _store(x[at], job, part, filters.finish(filters.pilot))
            stacked = [
                np.concatenate(array[at], self._axis)
                for array in (np.where(self._valid, y, np.nan), x, *probe)
            ]
            trial = residual.Trial(stacked[0], stacked[1], residual.ProbeResponse(*stacked[2:]))
            measured = residual.measure(trial)
            figures.append(measured._replace(removed=measured.removed * self.unit))
        return figures

    def _filters(
        self, job: Job, channel: ChosenChannel, x: np.ndarray
    ) -> Iterator[tuple[Part, Filters]]:
        """Yield each part of `job`, and its filters with `x` as their pilot."""
        refinement = channel.refinement._replace(
            noise=self._noise_model_of(channel), joint=Joint(len(self.y), factors=self.factors)
        )
        for part in job.layout.parts():
            loaded = LoadedPart(job, part)
            problem, pilot = loaded.problem(self.kernels), loaded.put(loaded.read(x), self.kernels)
            filters = Filters(job, part, problem, pilot, refinement, 1.0, self.kernels)
            yield part, filters

    def _model_of(self, channel: ChosenChannel) -> Settings:
        """Return the channel's automatic strength, for the trial's unit and with no weights."""
        model = rescaled(channel.model, channel.sample.unit / self.unit)
        return model.replace(
            beta=model.for_channel("beta", 0) / channel.sample.weighting, joint_axis=0
        )

    def _noise_model_of(self, channel: ChosenChannel) -> NoiseModel:
        noise = channel.refinement.noise
        brightness = (np.array(noise.brightness) - channel.sample.offset) / self.unit
        sigma = np.array(noise.sigma) / self.unit
        return NoiseModel(tuple(brightness), tuple(sigma), noise.spectrum, noise.stripes)

    def _noise_of(self, channel: ChosenChannel, frame: np.ndarray, valid: np.ndarray) -> Noise:
        noise, factor = channel.sample.noise, channel.sample.unit / self.unit
        table = noise.brightness * factor, noise.variance * factor**2
        built = estimation.build_noise(frame, valid, *table, noise.spectrum, noise.oversampling)
        if noise.photon:  # one sigma for all pixels, since most of them hold no photon
            photon = noise.photon * factor
            light = max(frame.mean() - table[0][0], photon / frame.size)
            return built._replace(sigmas=valid * np.float32(photon * light) ** 0.5, photon=photon)
        return built._replace(stripes=noise.stripes)


def _repaired(series: np.ndarray, noise: NoiseModel) -> np.ndarray:
    if noise.repair is None:
        return series
    planes = np.moveaxis(series, [1 + axis for axis in noise.repair.axes], (-2, -1))
    if min(planes.shape[-2:]) >= lone_pixels.MIN_SIDE:
        stack, rule = planes.reshape(-1, *planes.shape[-2:]), noise.repair._replace(axes=(1, 2))
        repairs = lone_pixels.find(stack, noise.variance_table, rule)
        planes[...] = lone_pixels.apply_repairs(stack, repairs).reshape(planes.shape)
    return series


def _store(series: np.ndarray, job: Job, part: Part, x: Array) -> None:
    """Write `x`, which is on the kernels' axes and device, to its `part` of `series`."""
    series[part.region] = job.layout.to_image_axes(on_host(x), part)
