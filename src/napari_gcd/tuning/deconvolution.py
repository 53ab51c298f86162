"""Choosing the floor of an automatic deconvolution, and when to stop it.

Each iteration restores some of the subject, and amplifies some of the noise that the denoiser left.
A crop is deconvolved twice, with and without a probe of more noise. The difference shows the noise
in each iterate, and the iteration stops once that grows faster than the subject is restored.
It also stops once it is fitting the errors of the PSF itself, which a real one always has.
"""

import math
from typing import NamedTuple

import numpy as np

from napari_gcd.engine.prepare import LoadedPart, initial_iterate
from napari_gcd.kernels import devices
from napari_gcd.model.checks import on_host
from napari_gcd.model.deconvolution import Deconvolution
from napari_gcd.model.job import Job
from napari_gcd.model.psf import PSF, OpticalPSF
from napari_gcd.model.refinement import Refinement
from napari_gcd.model.settings import Settings
from napari_gcd.noise.residual import Trial
from napari_gcd.noise.tolerances import EXTREME_QUANTILE, HARMLESS_RATIO, Z_CERTAIN
from napari_gcd.solvers.richardson_lucy import RichardsonLucy
from napari_gcd.tuning.channel import ChannelSample
from napari_gcd.tuning.deblurring import BACKGROUND_FRACTION
from napari_gcd.tuning.risk import PROBE_AMPLITUDE

MAX_ITERATIONS = 150
"""With momentum these do as much as a few thousand plain ones, which only an image with no noise
asks for."""
_RESTORED_FACTOR = 3.0
"""What a step restores of the subject lowers the error by this many times its own energy, since it
also brings the later steps nearer. `benchmarks/constants.py` fits it."""
_CHECK_RATIO = 2**0.25  # between the iteration counts at which the probe is looked at
_STEP_RATIO = 1.39  # between the counts at the ends of a step: two such checks, less rounding
_PROBED_PIXELS = 2**17  # enough to find the best count to a tenth
_MAX_FOR_OPTICS = 57
"""A real microscope never has quite the PSF of its numbers, and more iterations bring that out."""
_MISFIT_START, _MISFIT_POWER = 16, 2.05
"""From this iteration on, a misfit larger than the noise falls with the count to the power 2.3 or
more, if the PSF is true. On a real stack, whose PSF is not exact, the power was 1.9 at most."""
_SIGNED_MARGIN = 0.5
"""The floor of an image with negative values lies this fraction of its range below them."""

Crop = tuple[np.ndarray, np.ndarray]
"""Denoised pixels, and their response to a probe."""


class _Check(NamedTuple):
    """The crops after so many iterations."""

    sweeps: int
    x: np.ndarray
    noise: np.ndarray
    misfit: float


def choose(channel: ChannelSample, psf: PSF, refinement: Refinement, trial: Trial) -> Deconvolution:
    """Choose for a channel with this `psf`.

    `trial` holds the channel's sample as `refinement` denoises it, and its response to a probe.
    """
    denoised = np.where(np.isfinite(trial.y), trial.x, np.nan)
    if not np.isfinite(denoised).any():
        return Deconvolution(1, 0.0, 1.0)
    floor, pedestal = _floor_and_pedestal(channel, denoised)
    iterations = _MAX_FOR_OPTICS if isinstance(psf, OpticalPSF) else MAX_ITERATIONS
    psf = psf.in_image_order(channel.job.layout.user_axes)
    if trial.probe_response is not None:
        refinement = refinement._replace(deconvolution=Deconvolution(iterations, floor, pedestal))
        settings = Settings(
            1.0, psf=psf, refine=True, refinement=[refinement], device=channel.job.settings.device
        )
        crops = _busiest_crops(channel, denoised, trial.probe_response.response)
        table = channel.noise.brightness, channel.noise.variance
        variance = float(np.nanmean(np.interp([y for y, _ in crops], *table)))
        with devices.select(settings.device).active():
            iterations = _iterations(crops, variance, settings, iterations)
    unit = channel.unit
    floor = floor * unit + channel.offset
    digits = 2 - math.floor(math.log10(pedestal * unit))
    return Deconvolution(iterations, round(floor, digits) + 0.0, round(pedestal * unit, digits))


def _floor_and_pedestal(channel: ChannelSample, denoised: np.ndarray) -> tuple[float, float]:
    """Return the value of no light and the noise's sigma there, in the sample's unit.

    Shot noise tells a camera's offset: it is about where the variance would fall to 0. Haze and a
    true background have shot noise, and so lie above it.
    """
    darkest, median, brightest = np.nanquantile(denoised, [1 - EXTREME_QUANTILE, 0.5, 1]).tolist()
    brightness, variance = channel.noise.brightness, channel.noise.variance
    zero, sigma = (
        -channel.offset / channel.unit,
        math.sqrt(np.interp(darkest, brightness, variance)),
    )
    pedestal = max(sigma, channel.sigma / Z_CERTAIN)
    if darkest < zero - pedestal:
        return darkest - _SIGNED_MARGIN * (brightest - darkest), pedestal
    if variance[-1] > HARMLESS_RATIO * variance[0]:
        slope = np.polyfit(brightness, variance, 1, w=1 / np.maximum(variance, pedestal**2))[0]
        floor = min(brightness[0] - variance[0] / slope, darkest) if slope > 0 else zero
    elif median - darkest < BACKGROUND_FRACTION * (brightest - darkest):
        floor = darkest - sigma
    else:
        floor = zero
    # An offset of less than half of the darkest value is within the error of that line.
    return floor if floor - zero > (darkest - zero) / 2 > 0 else zero, pedestal


def _busiest_crops(
    channel: ChannelSample, denoised: np.ndarray, response: np.ndarray
) -> list[Crop]:
    """Return the busiest crops of the sample."""
    starts = [0, *(np.flatnonzero(channel.gaps) + 1)]
    length = len(denoised) - starts[-1]
    crops = [(denoised[at : at + length], response[at : at + length]) for at in starts]
    crops = [crop for crop in crops if np.isfinite(crop[0]).any()]
    crops.sort(key=lambda crop: -np.nanvar(crop[0]))
    return crops[: max(1, _PROBED_PIXELS // crops[0][0].size)]


def _iterations(crops: list[Crop], variance: float, settings: Settings, limit: int) -> int:
    """Return the number of iterations, up to `limit`, after which the `crops` are best.

    `variance` is the mean variance of the noise in them, before they were denoised.
    """
    plain = [_solver(y, settings) for y, _ in crops]
    probed = [_solver(y + PROBE_AMPLITUDE * np.nan_to_num(b), settings) for y, b in crops]

    def check(count: int) -> _Check:
        for solver in (*plain, *probed):
            solver.advance(count - solver.sweeps)
        x, other = (
            np.nan_to_num(np.concatenate([on_host(solver.image()).ravel() for solver in solvers]))
            for solvers in (plain, probed)
        )
        misfit = np.mean([solver.misfit() for solver in plain]) if count >= _MISFIT_START / 2 else 0
        return _Check(count, x, (other - x) / PROBE_AMPLITUDE, float(misfit))

    checks = [check(0)]
    while (count := checks[-1].sweeps) < limit:
        now = check(min(max(count + 1, round(count * _CHECK_RATIO)), limit))
        while len(checks) > 1 and checks[1].sweeps * _STEP_RATIO <= now.sweeps:
            del checks[0]
        before = checks[0]
        restored = _energy(now.x - before.x) - _energy(now.noise - before.noise)
        if _RESTORED_FACTOR * restored < _energy(now.noise) - _energy(before.noise):
            return max(1, round((before.sweeps + now.sweeps) / 2))
        expected = before.misfit * (before.sweeps / now.sweeps) ** _MISFIT_POWER
        if now.sweeps >= _MISFIT_START and now.misfit > max(expected, variance):
            return now.sweeps
        checks.append(now)
    return limit


def _solver(y: np.ndarray, settings: Settings) -> RichardsonLucy:
    job, kernels = Job.of(y.astype(np.float32), settings), devices.select(settings.device).kernels
    problem = LoadedPart(job, next(job.layout.parts())).problem(kernels)
    return RichardsonLucy(problem, kernels, settings, initial_iterate(problem, None, kernels), None)


def _energy(values: np.ndarray) -> float:
    return float(np.sum(np.square(values), dtype=np.float64))
