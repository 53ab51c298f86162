"""The cost of a given image, and of typical noise."""

import math

import numpy as np

from napari_gcd.engine import prepare
from napari_gcd.kernels import devices
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.layout import Layout
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.settings import Settings

_REMAINING_NOISE = 0.4  # the fraction of the noise that a typical result still holds
_NOISE_PIXELS = 4096  # this many pixels of noise give its penalty to about 1%


def evaluate(x: Array, job: Job, dtype: type = np.float64) -> float:
    """Return the cost J(x), with all arithmetic in `dtype`."""
    total, device = 0.0, devices.select(job.settings.device, job.image)
    with device.active():
        for part in job.layout.parts():
            loaded = prepare.LoadedPart(job, part)
            loaded.dtype = np.dtype(dtype)
            problem, xp = loaded.problem(device.kernels), device.kernels.xp
            x_part, valid = loaded.put(loaded.read(x), device.kernels), xp.isfinite(problem.y)
            if bool((valid & ~xp.isfinite(x_part)).any()):
                raise ValueError("x is NaN or Inf where the image is not, so it has no cost.")
            x_part = xp.where(valid, x_part, np.nan)
            total += device.kernels.cost(
                problem, x_part, problem.blur and problem.blur.forward(x_part)
            )
    return total


def penalty_only(settings: Settings, layout: Layout) -> Settings:
    """Return settings with only the penalty and the data fit of `settings`, and no strength.

    They are for an image that has only the smoothed axes of `layout`.
    """
    copied_options = ("potential", "q", "distance_weighting", "data_fit", "p")
    return Settings(
        spacing=[layout.relative_spacing[axis] for axis in layout.axes],
        neighbors=NEIGHBOR_COUNTS[len(layout.axes)][layout.diagonals],
        refine=False,
        device="cpu",
        **{name: getattr(settings, name) for name in copied_options},
    )


def penalty(x: np.ndarray, model: Settings) -> float:
    """Return the penalty term of the cost of `x`, under the settings `model`."""
    return evaluate(x, Job.of(x, model.replace(data_fit="l2", device="cpu")), np.float32)


def penalty_on_noise(model: Settings, sigma: float) -> float:
    """Return the penalty per pixel, at beta 1, on noise of `sigma` that is partly smoothed away.

    `model` comes from `penalty_only`. Models for which beta times this value is equal smooth about
    equally.
    """
    ndim = len(model.spacing or ())
    x = np.random.default_rng(0).standard_normal((math.ceil(_NOISE_PIXELS ** (1 / ndim)),) * ndim)
    in_sigmas = model.replace(beta=1, delta=model.delta and model.for_channel("delta", 0) / sigma)
    return (
        penalty((_REMAINING_NOISE * x).astype(np.float32), in_sigmas)
        / x.size
        * sigma**model.penalty_power
    )
