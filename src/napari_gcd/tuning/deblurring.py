"""The strength and the lower bound for undoing a blur.

SURE (Stein's unbiased risk estimate) cannot see the sharp image, so a rule weighs the noise against
the image's detail. A probe then tests the rule: a cautious result stands for the truth, is blurred
and made noisy again, and beta rises for as long as that lowers the error.
"""

import itertools
import math

import numpy as np
import scipy

from napari_gcd.engine.measures import penalty_on_noise
from napari_gcd.engine.prepare import LoadedPart
from napari_gcd.kernels import devices
from napari_gcd.model import checks
from napari_gcd.model.interruption import slabs
from napari_gcd.model.job import Job
from napari_gcd.model.psf import PSF
from napari_gcd.model.settings import Settings
from napari_gcd.noise.tolerances import MAX_STEPS
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.risk import trial_solve

_PENALTY_VARIANCES, _DETAIL_FACTOR = 1.25, 7.5
"""The rule sets beta so that the penalty per pixel is `_PENALTY_VARIANCES` noise variances, times
the blur's sharpness, for differences that are `_DETAIL_FACTOR` times those of the blurred image.
`benchmarks/constants.py` fits both."""
_PROBE_SIDES = {1: 4096, 2: 160, 3: 32}  # the side of the probe's crop, by the number of axes
_BETA_STEP = 2.5
"""The factor by which beta rises. The result at twice this factor stands for the truth."""
_STEP_ERROR_RATIO, _TOTAL_ERROR_RATIO = 0.85, 0.5
"""The probe favours smoothness. So each step must cut the error to `_STEP_ERROR_RATIO` of what it
was, and all steps together to `_TOTAL_ERROR_RATIO`."""
_POOR_ERROR_RATIO = 0.6
"""If the rule leaves more than this fraction of the error of doing nothing, the steps need not
reach `_TOTAL_ERROR_RATIO`."""
BACKGROUND_FRACTION = 0.1
"""An image has a dark background if its median lies in this lowest fraction of its range."""
_BOUND_MARGIN = 0.25
"""The bound lies below the darkest pixel by this fraction of that pixel's distance to the
median."""


def detail_scale(channel: ChannelSample) -> float:
    """Return how large the sharp image's differences may be, going by the blurred image's."""
    smooth = scipy.ndimage.gaussian_filter(channel.y, 1.5, truncate=2)
    steps = np.concatenate([np.diff(smooth, axis=a).ravel() for a in range(smooth.ndim)[-2:]])
    steps = np.abs(steps[np.isfinite(steps)])
    size = max(_DETAIL_FACTOR * float(steps.mean()) if steps.size else 0, channel.sigma)
    return size / _psf(channel).gain


def choose_beta(channel: ChannelSample, model: Settings, scale: float) -> float:
    """Return beta for `model` under least squares, for differences of the size `scale`."""
    psf = _psf(channel)
    target_penalty = _PENALTY_VARIANCES * psf.sharpness(channel.y.ndim) * channel.sigma**2
    strength = target_penalty / penalty_on_noise(model, scale)
    if channel.measured and psf.shift_invariant:  # a sparse matrix fits no crop of the image
        l2_model, rule_strength = model.replace(data_fit="l2", psf=psf), strength
        strength = _probe_beta(channel, l2_model, rule_strength)
        # The result that stood for the truth was then itself too noisy, so the probe is repeated.
        if strength > 2 * _BETA_STEP * rule_strength:
            strength = _probe_beta(channel, l2_model, 2 * strength)
    return channel.weighting * strength


def lower_bound(job: Job) -> float | None:
    """Return a lower bound for the deblurred image, or None if none is safe.

    It lies just below a dark background, on which bright spots would get deep rings. Any other
    image may hide thin lines that are darker than all its pixels, and is only kept from turning
    negative.
    """
    psfs, summaries = job.settings.psfs, []
    for slab in slabs(job.image.shape):
        values = checks.on_host(job.image[slab])
        if (values := values[np.isfinite(values)].astype(np.float64)).size:
            subsample = values[:: math.isqrt(values.size) | 1]  # an odd stride falls in no pattern
            summaries.append((values.min(), np.median(subsample), values.max()))
    if not summaries or not all(psf.non_negative for psf in psfs):
        return None
    lows, medians, highs = zip(*summaries, strict=True)
    darkest, median_height = float(min(lows)), float(np.median(medians) - min(lows))
    bound = 0.0 if darkest >= 0 else -math.inf
    if median_height < BACKGROUND_FRACTION * (max(highs) - darkest):
        bound = max(
            bound, min((darkest - _BOUND_MARGIN * median_height) / psf.gain for psf in psfs)
        )
    return bound if math.isfinite(bound) else None


def crop_and_reblurred(channel: ChannelSample, model: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Return the busiest crop of the sample, and its result under `model`, blurred again.

    A sparse psf fits no crop, so then the crop is returned twice.
    """
    y = channel.y[_busiest_region(channel.y)] if np.isfinite(channel.y).any() else channel.y
    if not (psf := _psf(channel)).shift_invariant:
        return y, y
    job = Job.of(y, model.replace(psf=psf))
    return y, _apply_blur(job, trial_solve(job))


def _psf(channel: ChannelSample) -> PSF:
    """Return the channel's PSF for the sample's axes, which are in the image's order."""
    psf: PSF = channel.job.settings.for_channel("psf", channel.index)
    return psf.in_image_order(channel.job.layout.user_axes)


def _apply_blur(job: Job, x: np.ndarray) -> np.ndarray:
    loaded = LoadedPart(job, part := next(job.layout.parts()))
    blur = loaded.problem(kernels := devices.select("cpu").kernels).blur
    assert blur
    return job.layout.to_image_axes(blur.forward(loaded.put(loaded.read(x), kernels)), part)


def _probe_beta(channel: ChannelSample, model: Settings, beta: float) -> float:
    """Return `beta`, or a larger one if that does clearly better on a simulated crop."""
    region = _busiest_region(channel.y)
    job = Job.of(channel.y[region], model)
    truth = trial_solve(job.replace(beta=2 * _BETA_STEP * beta))
    blurred = _apply_blur(job.replace(beta=beta), truth)
    noisy = np.where(
        np.isfinite(truth), blurred + channel.noise.probe(channel.y, 1.0)[region], np.nan
    )
    job = job._replace(image=noisy.astype(np.float32))

    def error(beta: float) -> float:
        return float(np.nansum(np.square(trial_solve(job.replace(beta=beta)) - truth)))

    first_error = best_error = error(best := beta)
    for _ in range(MAX_STEPS):
        if (value := error(_BETA_STEP * best)) >= _STEP_ERROR_RATIO * best_error:
            break
        best_error, best = value, _BETA_STEP * best
    rule_is_poor = first_error > _POOR_ERROR_RATIO * float(np.nansum(np.square(noisy - truth)))
    return best if rule_is_poor or best_error < _TOTAL_ERROR_RATIO * first_error else beta


def _busiest_region(y: np.ndarray) -> tuple[slice, ...]:
    """Return the region of the crop whose values vary most, among the crops on a grid."""
    side = _PROBE_SIDES[y.ndim]
    starts = [[*range(0, max(size - side, 0), side), max(size - side, 0)] for size in y.shape]
    regions = [
        tuple(slice(at, at + side) for at in corner) for corner in itertools.product(*starts)
    ]
    filled = np.where(np.isfinite(y), y, np.nanmean(y))
    return max(regions, key=lambda region: float(filled[region].std()))
