"""The strength and the lower bound for undoing a blur, where SURE cannot see the sharp image.

A rule weighs the noise against the image's detail. It is then rehearsed: a cautious result stands
for the truth, is blurred and made noisy again, and beta rises for as long as that does better.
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

_PRIOR, _DETAIL = 1.25, 7.5
"""The rule charges the first in variances, times the blur's sharpness, for differences of the
second times the blurred image's. `benchmarks/constants.py` fits both."""
_REHEARSED = {1: 4096, 2: 160, 3: 32}  # the side of the piece that is rehearsed
_STEP = 2.5  # the factor by which beta rises. At twice that, its result stands for the truth
_GAIN, _WORTHWHILE = 0.85, 0.5
"""The rehearsal favours smoothness, so each step, and all together, must cut its error to these."""
_CLOSE = 0.6  # of the error of doing nothing: a rule that leaves more takes any step that helps
_GROUND = 0.1  # an image has a dark ground if its median lies in this lowest share of its range
_MARGIN = 0.25  # of the way from the darkest pixel to the median: how far the bound lies below


def detail(channel: ChannelSample) -> float:
    """How large the sharp image's differences may be, going by the blurred one's."""
    smooth = scipy.ndimage.gaussian_filter(channel.y, 1.5, truncate=2)
    steps = np.concatenate([np.diff(smooth, axis=a).ravel() for a in range(smooth.ndim)[-2:]])
    steps = np.abs(steps[np.isfinite(steps)])
    found = max(_DETAIL * float(steps.mean()) if steps.size else 0, channel.sigma)
    return found / _psf(channel).gain


def beta(channel: ChannelSample, model: Settings, scale: float) -> float:
    """The strength of `model` under least squares, for differences of the size `scale`."""
    psf = _psf(channel)
    charge = _PRIOR * psf.sharpness(channel.y.ndim) * channel.sigma**2
    found = charge / penalty_on_noise(model, scale)
    if channel.measured and psf.shift_invariant:  # a matrix fits no piece of the image
        squares, first = model.replace(data_fit="l2", psf=psf), found
        found = _rehearsed(channel, squares, first)
        if found > 2 * _STEP * first:  # then what stood for the truth was itself too noisy
            found = _rehearsed(channel, squares, 2 * found)
    return channel.weighting * found


def lower_bound(job: Job) -> float | None:
    """Just below a dark ground, on which bright spots would get deep rings. Any other image may
    hide thin lines that are darker than all its pixels, and is only kept from turning negative."""
    psfs, summaries = job.settings.psfs, []
    for slab in slabs(job.image.shape):
        piece = checks.on_host(job.image[slab])
        if (piece := piece[np.isfinite(piece)].astype(np.float64)).size:
            some = piece[:: math.isqrt(piece.size) | 1]  # an odd step falls in no pattern
            summaries.append((piece.min(), np.median(some), piece.max()))
    if not summaries or not all(psf.non_negative for psf in psfs):
        return None
    lows, medians, highs = zip(*summaries, strict=True)
    darkest, ground = float(min(lows)), float(np.median(medians) - min(lows))
    bound = 0.0 if darkest >= 0 else -math.inf
    if ground < _GROUND * (max(highs) - darkest):
        bound = max(bound, min((darkest - _MARGIN * ground) / psf.gain for psf in psfs))
    return bound if math.isfinite(bound) else None


def fitted(channel: ChannelSample, model: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Return the busiest piece of the sample, and the blur of its result under `model`.

    A sparse psf fits no piece, so then the piece stands for both.
    """
    y = channel.y[_busiest(channel.y)] if np.isfinite(channel.y).any() else channel.y
    if not (psf := _psf(channel)).shift_invariant:
        return y, y
    job = Job.of(y, model.replace(psf=psf))
    return y, _blurred(job, trial_solve(job))


def _psf(channel: ChannelSample) -> PSF:
    """Return the channel's PSF for the sample's axes, which are in the image's order."""
    psf: PSF = channel.job.settings.for_channel("psf", channel.index)
    return psf.in_image_order(channel.job.layout.given_axes)


def _blurred(job: Job, x: np.ndarray) -> np.ndarray:
    loaded = LoadedPart(job, part := next(job.layout.parts()))
    blur = loaded.problem(kernels := devices.select("cpu").kernels).blur
    assert blur
    return job.layout.to_image_axes(blur.forward(loaded.put(loaded.read(x), kernels)), part)


def _rehearsed(channel: ChannelSample, model: Settings, beta: float) -> float:
    piece = _busiest(channel.y)
    job = Job.of(channel.y[piece], model)
    truth = trial_solve(job.replace(beta=2 * _STEP * beta))
    blurred = _blurred(job.replace(beta=beta), truth)
    noisy = np.where(
        np.isfinite(truth), blurred + channel.noise.probe(channel.y, 1.0)[piece], np.nan
    )
    job = job._replace(image=noisy.astype(np.float32))

    def error(beta: float) -> float:
        return float(np.nansum(np.square(trial_solve(job.replace(beta=beta)) - truth)))

    first = least = error(best := beta)
    for _ in range(MAX_STEPS):
        if (value := error(_STEP * best)) >= _GAIN * least:
            break
        least, best = value, _STEP * best
    close = first > _CLOSE * float(np.nansum(np.square(noisy - truth)))
    return best if close or least < _WORTHWHILE * first else beta


def _busiest(y: np.ndarray) -> tuple[slice, ...]:
    """Of the pieces on a grid, the one whose values spread most."""
    side = _REHEARSED[y.ndim]
    starts = [[*range(0, max(size - side, 0), side), max(size - side, 0)] for size in y.shape]
    pieces = [tuple(slice(at, at + side) for at in corner) for corner in itertools.product(*starts)]
    known = np.where(np.isfinite(y), y, np.nanmean(y))
    return max(pieces, key=lambda piece: float(known[piece].std()))
