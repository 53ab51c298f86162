"""Choosing the second stage for one channel: its blocks, and the share of each of its passes."""

import dataclasses
import itertools
import math
from functools import reduce

import numpy as np

from napari_gcd.engine.prepare import LoadedPart
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array, on_host
from napari_gcd.model.job import Job
from napari_gcd.model.noise_model import NoiseModel, nested_tuples
from napari_gcd.model.passes import Gaussian, Minimiser, Pass, Spots, Wiener
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.model.wiener import LARGEST_PATCH, LONGEST_SIDE
from napari_gcd.noise.residual import Trial
from napari_gcd.noise.tolerances import NEGLIGIBLE
from napari_gcd.refine.filters import Filters, effective_strength
from napari_gcd.refine.wiener import GAINS
from napari_gcd.tuning import sampling
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.risk import Results

_SIDES = {1: (64, 32, 16), 2: (64, 16, 8), 3: (16, 8, 4)}
"""Of each pass's blocks, by the number of axes. Long ones suit smooth detail, short ones edges."""
_NARROWEST, _WIDER = 0.7, 1.55
"""The first Gaussian's width, below which it hardly blurs, and the factor to the next. One between
two is up to 0.3 dB better by itself. Gaussians suit even texture that the noise half hides."""


def choose(channel: ChannelSample, model: Settings) -> tuple[Refinement, Trial]:
    """Choose the refinement that suits the minimiser of `model`, a model for the channel's sample.

    Also returns a sample and its refined result, for the check of what is removed.
    """
    noise, unit, blanks = channel.noise, channel.unit, channel.survey.blanks
    in_sample_unit = NoiseModel(
        tuple(noise.brightness.tolist()),
        _rounded(np.sqrt(noise.variance)),
        _rounded(noise.spectrum),
        noise.stripes,
    )
    sides = _SIDES[max(1, len(channel.job.layout.nonsingleton_axes))]
    wieners = (
        Wiener(0.0, _sides(channel, side), *gains) for side, gains in zip(sides, GAINS, strict=True)
    )
    chosen = Refinement(
        in_sample_unit,
        (Minimiser(1.0), *wieners, Spots(sums=True)),
        strength=0.0,
        weighting=float(f"{channel.weighting:.3g}"),
        mean_weight=float(f"{channel.mean_of(channel.weights):.3g}"),
    )
    job, trial = channel.trial(model), Trial(channel.y, channel.y)
    strength = effective_strength(model, job.layout, 0, chosen)
    if noise.sigmas.any():
        chosen, trial = _blended(channel, job, chosen)
    # Enough digits to tell the closest two brightnesses apart.
    brightness, sigma = in_sample_unit.brightness, in_sample_unit.sigma
    finest = min(max(sigma) / 10, np.diff(brightness).min(initial=np.inf))
    digits = 1 - math.floor(math.log10(finest * unit))
    in_image_unit = in_sample_unit._replace(
        brightness=tuple(round(value * unit + channel.offset, digits) for value in brightness),
        sigma=_rounded(np.array(sigma) * unit),
        padding=tuple(blanks.padding),
        no_data=tuple(blanks.no_data),
        repair=channel.survey.repair(noise),
        saturation=_saturation(channel, trial.x) if channel.measured else None,
    )
    return chosen._replace(noise=in_image_unit, strength=float(f"{strength:.3g}")), trial


def _saturation(channel: ChannelSample, result: np.ndarray) -> tuple[float, float] | None:
    """Return the value at which the channel saturates, and the margin within which pixels keep it.

    Mostly the subject itself is too bright, and all keep it. But if most such pixels are far above
    their `result`, noise has thrown them there, and keeping them would leave specks.
    """
    kept, survey = np.isfinite(channel.y) & ~channel.survey.changed, channel.survey
    top = sampling.saturation_of(
        channel.job, channel.index, channel.raw[kept], survey.blanks.no_data
    )
    if top is None:
        return None
    scaled, noise = (top - channel.offset) / channel.unit, channel.noise
    # Clipping lowers the variance near the top.
    sigma = math.sqrt(noise.variance[noise.brightness <= max(scaled, noise.brightness[0])].max())
    gaps = scaled - result[kept & (channel.raw == top)]
    thrown = gaps.size and np.median(gaps) > sigma / 2
    return top, float(f"{(sigma / 4 if thrown else max(scaled, 1)) * channel.unit:.3g}")


def _sides(channel: ChannelSample, side: int) -> tuple[int, ...]:
    """Longer where an axis is oversampled, and never longer than the image."""
    layout = channel.job.layout
    sizes = np.array([layout.shape[axis] for axis in layout.axes])
    sides = side * np.where(channel.noise.stretch > 1, 2, 1)
    sides = np.minimum(np.minimum(sides, LONGEST_SIDE), 2 ** np.log2(sizes).astype(int))
    while sides.prod() > LARGEST_PATCH:
        sides[np.argmax(sides / channel.noise.stretch)] //= 2
    return tuple(sides.tolist())


def _blended(channel: ChannelSample, job: Job, chosen: Refinement) -> tuple[Refinement, Trial]:
    """Return `chosen` with the Gaussian and the shares that give the least expected error."""
    risk, layout = channel.risk, channel.job.layout
    scales = channel.noise.stretch / np.array(
        [layout.relative_spacing[axis] for axis in layout.axes]
    )
    with devices.select(job.settings.device).active():
        up, down = (
            _Passes(channel, job._replace(image=y), x, chosen)
            for y, x in zip(risk.inputs, risk.solved(job), strict=True)
        )
        fixed = list(zip(up.fixed, down.fixed, strict=True))
        blurs: list[tuple[float, ...]] = []
        options: list[Results] = []

        def add_gaussian(widths: np.ndarray) -> None:
            blurs.append(_rounded(widths))
            options.append((up.blurred(blurs[-1]), down.blurred(blurs[-1])))

        errors: list[float] = []
        for n in itertools.count():
            add_gaussian(widths := _NARROWEST * _WIDER**n * scales)
            errors.append(risk.of(options[-1]))
            # In a blend, one that is wider than the best may still serve.
            if n > np.argmin(errors) + 1 or _WIDER * widths.max() > LONGEST_SIDE / 4:
                break
        found, which = risk.blend(fixed, options)
        if found[-1] > 1 / 2:  # the Gaussian carries the result, so its width matters
            for half_step in (_WIDER**-0.5, _WIDER**0.5):
                add_gaussian(half_step * np.array(blurs[which]))
            found, which = risk.blend(fixed, options)
        found[found < NEGLIGIBLE] = 0  # it changes nothing that can be seen, and may cost a pass
        hundredths = np.diff(np.round(100 * np.cumsum(found) / found.sum()), prepend=0)
        minimiser_weight, *wiener_weights, gaussian_weight = shares = (hundredths / 100).tolist()
        used = [(s, pair) for s, pair in zip(shares, [*fixed, options[which]], strict=True) if s]
        high, low = (reduce(np.add, (share * pair[n] for share, pair in used)) for n in (0, 1))
        trial = Trial(down.y, down.finished(low), risk.nudge((high, low)))
    wieners = zip(chosen.passes_of(Wiener), wiener_weights, strict=True)
    passes: tuple[Pass, ...] = (
        Minimiser(minimiser_weight),
        *(dataclasses.replace(each, weight=weight) for each, weight in wieners),
        *[Gaussian(gaussian_weight, blurs[which])] * bool(gaussian_weight),
        *chosen.passes_of(Spots),
    )
    return chosen._replace(passes=passes), trial


class _Passes:
    """The second stage on a sample `y`. It sees the sample's tiles with no gaps between them."""

    def __init__(self, channel: ChannelSample, job: Job, x: np.ndarray, chosen: Refinement) -> None:
        self.y = np.where(channel.noise.sigmas > 0, job.image, np.nan)
        self._x, self._kept = x, ~channel.gaps
        self._kernels = kernels = devices.select(job.settings.device).kernels
        bare = job.settings.replace(weights=None, kappa=None, data_fit="l2")
        self._job = Job.of(self.y[self._kept], bare)
        self._part = next(self._job.layout.parts())
        self._loaded = LoadedPart(self._job, self._part)
        problem = self._loaded.problem(kernels)
        self._filters = Filters(self._job, self._part, problem, self._put(x), chosen, 1.0, kernels)
        self.fixed = [x, *map(self._get, self._filters.wiener_passes())]
        """The minimiser, and the result of each Wiener pass."""

    def blurred(self, widths: tuple[float, ...]) -> np.ndarray:
        return self._get(self._filters.blurred(widths))

    def finished(self, blend: np.ndarray) -> np.ndarray:
        return self._get(self._filters.finish(self._filters.filled(self._put(blend))))

    def _put(self, sample: np.ndarray) -> Array:
        return self._loaded.put(self._loaded.read(sample[self._kept]), self._kernels)

    def _get(self, filtered: Array) -> np.ndarray:
        sample = self._x.copy()
        sample[self._kept] = self._job.layout.to_image_axes(on_host(filtered), self._part)
        return sample


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    return nested_tuples(
        np.array([float(f"{value:.3g}") for value in values.ravel()]).reshape(values.shape)
    )
