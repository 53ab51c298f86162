"""Choosing the refinement for one channel: its patches, and the weight of each of its passes.

The weights minimise Stein's unbiased risk estimate (SURE): see `risk`.
"""

import dataclasses
import itertools
import math
from functools import reduce
from typing import Any

import numpy as np

from napari_gcd.engine.prepare import LoadedPart
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.job import Job
from napari_gcd.model.noise_model import NoiseModel, nested_tuples
from napari_gcd.model.passes import Gaussian, Minimiser, Pass, Spots, Wiener
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.model.wiener import MAX_PATCH_PIXELS, MAX_PATCH_SIDE
from napari_gcd.noise.residual import Trial
from napari_gcd.noise.tolerances import NEGLIGIBLE
from napari_gcd.refine.filters import Filters, effective_strength
from napari_gcd.refine.wiener import GAINS
from napari_gcd.tuning import sampling
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.risk import Results

_PATCH_SIDES = {1: (64, 32, 16), 2: (64, 16, 8), 3: (16, 8, 4)}
"""The side of each Wiener pass's patches, by the number of axes. Long patches suit smooth detail,
and short ones suit edges."""
_MIN_WIDTH, _WIDTH_STEP = 0.7, 1.55
"""The width of the first Gaussian that is tried, below which it hardly blurs, and the factor to the
next width. A width between two of these is up to 0.3 dB better if the Gaussian is used alone.
Gaussians suit even texture that the noise half hides."""


def choose(channel: ChannelSample, model: Settings) -> tuple[Refinement, Trial]:
    """Choose the refinement that suits the minimiser of `model`, the settings for the sample.

    Also return the sample and its refined result, for the check of what is removed.
    """
    noise, unit, blanks = channel.noise, channel.unit, channel.survey.blanks
    in_sample_unit = NoiseModel(
        tuple(noise.brightness.tolist()),
        rounded(np.sqrt(noise.variance)),
        rounded(noise.spectrum),
        noise.stripes,
    )
    sides = _PATCH_SIDES[max(1, len(channel.job.layout.nonsingleton_axes))]
    wieners = (
        Wiener(0.0, patch_sides(channel, side), *gains)
        for side, gains in zip(sides, GAINS, strict=True)
    )
    refinement = Refinement(
        in_sample_unit,
        (Minimiser(1.0), *wieners, Spots(sums=True)),
        strength=0.0,
        weighting=float(f"{channel.weighting:.3g}"),
        mean_weight=float(f"{channel.positive_mean(channel.weights):.3g}"),
    )
    job, trial = channel.sample_job(model), Trial(channel.y, channel.y)
    strength = effective_strength(model, job.layout, 0, refinement)
    if noise.sigmas.any():
        refinement, trial = _choose_blend(channel, job, refinement)
    # Enough digits to tell the closest two brightnesses apart.
    brightness, sigma = in_sample_unit.brightness, in_sample_unit.sigma
    finest = min(max(sigma) / 10, np.diff(brightness).min(initial=np.inf))
    digits = 1 - math.floor(math.log10(finest * unit))
    in_image_unit = in_sample_unit._replace(
        brightness=tuple(round(value * unit + channel.offset, digits) for value in brightness),
        sigma=rounded(np.array(sigma) * unit),
        padding=tuple(blanks.padding),
        no_data=tuple(blanks.no_data),
        repair=channel.survey.repair_rule_for(noise),
        saturation=_saturation(channel, trial.x) if channel.measured else None,
    )
    return refinement._replace(noise=in_image_unit, strength=float(f"{strength:.3g}")), trial


def _saturation(channel: ChannelSample, result: np.ndarray) -> tuple[float, float] | None:
    """Return the channel's saturation value, and the margin within which pixels keep it.

    Usually the subject itself is too bright, and all saturated pixels keep the value. But if most
    of them are far above their `result`, noise has lifted them there, and keeping them would leave
    specks.
    """
    usable, survey = np.isfinite(channel.y) & ~channel.survey.repaired_mask, channel.survey
    saturation = sampling.find_saturation(
        channel.job, channel.index, channel.raw[usable], survey.blanks.no_data
    )
    if saturation is None:
        return None
    scaled, noise = (saturation - channel.offset) / channel.unit, channel.noise
    # Clipping lowers the variance near the top.
    sigma = math.sqrt(noise.variance[noise.brightness <= max(scaled, noise.brightness[0])].max())
    distances = scaled - result[usable & (channel.raw == saturation)]
    lifted_by_noise = distances.size and np.median(distances) > sigma / 2
    margin = sigma / 4 if lifted_by_noise else max(scaled, 1)
    return saturation, float(f"{margin * channel.unit:.3g}")


def patch_sides(channel: ChannelSample, side: int) -> tuple[int, ...]:
    """Return a patch's sides: longer on an oversampled axis, but never longer than the image."""
    layout = channel.job.layout
    sizes = np.array([layout.shape[axis] for axis in layout.axes])
    sides = side * np.where(channel.noise.oversampling > 1, 2, 1)
    sides = np.minimum(np.minimum(sides, MAX_PATCH_SIDE), 2 ** np.log2(sizes).astype(int))
    while sides.prod() > MAX_PATCH_PIXELS:
        sides[np.argmax(sides / channel.noise.oversampling)] //= 2
    return tuple(sides.tolist())


def _choose_blend(
    channel: ChannelSample, job: Job, refinement: Refinement
) -> tuple[Refinement, Trial]:
    """Return `refinement` with the Gaussian and the weights that give the least expected error.

    Also return the sample and its result under that blend.
    """
    risk, layout = channel.risk, channel.job.layout
    scales = channel.noise.oversampling / np.array(
        [layout.relative_spacing[axis] for axis in layout.axes]
    )
    with devices.select(job.settings.device).active():
        up, down = (
            _SamplePasses(channel, job._replace(image=y), x, refinement)
            for y, x in zip(risk.inputs, risk.minimisers(job), strict=True)
        )
        fixed = list(zip(up.results, down.results, strict=True))
        tried_widths: list[tuple[float, ...]] = []
        gaussians: list[Results] = []

        def add_gaussian(widths: np.ndarray) -> None:
            tried_widths.append(rounded(widths))
            gaussians.append((up.blurred(tried_widths[-1]), down.blurred(tried_widths[-1])))

        errors: list[float] = []
        for n in itertools.count():
            add_gaussian(widths := _MIN_WIDTH * _WIDTH_STEP**n * scales)
            errors.append(risk.of_results(gaussians[-1]))
            # In a blend, a Gaussian that is wider than the best one may still serve.
            if n > np.argmin(errors) + 1 or _WIDTH_STEP * widths.max() > MAX_PATCH_SIDE / 4:
                break
        weights, best = risk.blend(fixed, gaussians)
        if weights[-1] > 1 / 2:  # the Gaussian carries the result, so its width matters
            for half_step in (_WIDTH_STEP**-0.5, _WIDTH_STEP**0.5):
                add_gaussian(half_step * np.array(tried_widths[best]))
            weights, best = risk.blend(fixed, gaussians)
        # So small a weight changes nothing that can be seen, and may cost a pass.
        weights[weights < NEGLIGIBLE] = 0
        hundredths = np.diff(np.round(100 * np.cumsum(weights) / weights.sum()), prepend=0)
        rounded_weights = (hundredths / 100).tolist()
        minimiser_weight, *wiener_weights, gaussian_weight = rounded_weights
        used = [
            (w, pair)
            for w, pair in zip(rounded_weights, [*fixed, gaussians[best]], strict=True)
            if w
        ]
        blend_up, blend_down = (
            reduce(np.add, (weight * pair[n] for weight, pair in used)) for n in (0, 1)
        )
        trial = Trial(
            down.y, down.finished(blend_down), risk.probe_response((blend_up, blend_down))
        )
    wieners = zip(refinement.passes_of(Wiener), wiener_weights, strict=True)
    passes: tuple[Pass, ...] = (
        Minimiser(minimiser_weight),
        *(dataclasses.replace(wiener, weight=weight) for wiener, weight in wieners),
        *[Gaussian(gaussian_weight, tried_widths[best])] * bool(gaussian_weight),
        *refinement.passes_of(Spots),
    )
    return refinement._replace(passes=passes), trial


class _SamplePasses:
    """The passes of a refinement on a sample `y`, with the gaps between its crops taken out."""

    def __init__(
        self, channel: ChannelSample, job: Job, x: np.ndarray, refinement: Refinement
    ) -> None:
        self.y = np.where(channel.noise.sigmas > 0, job.image, np.nan)
        self._x, self._not_gap = x, ~channel.gaps
        self._kernels = kernels = devices.select(job.settings.device).kernels
        plain_settings = job.settings.replace(weights=None, kappa=None, data_fit="l2")
        self._job = Job.of(self.y[self._not_gap], plain_settings)
        self._part = next(self._job.layout.parts())
        self._loaded = LoadedPart(self._job, self._part)
        problem = self._loaded.problem(kernels)
        self._filters = Filters(
            self._job, self._part, problem, self._to_device(x), refinement, 1.0, kernels
        )
        self.results = [x, *map(self._to_sample, self._filters.wiener_passes())]
        """The minimiser, and the result of each Wiener pass."""

    def blurred(self, widths: tuple[float, ...]) -> np.ndarray:
        return self._to_sample(self._filters.blurred(widths))

    def finished(self, blend: np.ndarray) -> np.ndarray:
        """Return `blend` after the last steps of the refinement, such as the recovery of spots."""
        return self._to_sample(
            self._filters.finish(self._filters.fill_invalid(self._to_device(blend)))
        )

    def _to_device(self, sample: np.ndarray) -> Array:
        """Return `sample` without its gaps, on the kernels' axes and device."""
        return self._loaded.put(self._loaded.read(sample[self._not_gap]), self._kernels)

    def _to_sample(self, filtered: Array) -> np.ndarray:
        """Return `filtered` as a sample on the host, with the gaps put back."""
        sample = self._x.copy()
        sample[self._not_gap] = self._job.layout.to_image_axes(on_host(filtered), self._part)
        return sample


def rounded(values: np.ndarray) -> tuple[Any, ...]:
    """Return `values` to three significant digits, as nested tuples."""
    return nested_tuples(
        np.array([float(f"{value:.3g}") for value in values.ravel()]).reshape(values.shape)
    )
