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

_LEFT = 0.4  # the share of the noise that a typical result still holds
_PIXELS = 4096  # of noise, which give its penalty to about 1%


def evaluate(x: Array, job: Job, dtype: type = np.float64) -> float:
    """J(x), with all arithmetic in `dtype`."""
    total, device = 0.0, devices.select(job.settings.device, job.image)
    with device.active():
        for part in job.layout.parts():
            loaded = prepare.LoadedPart(job, part)
            loaded.dtype = np.dtype(dtype)
            problem, xp = loaded.problem(device.kernels), device.kernels.xp
            given, present = loaded.put(loaded.read(x), device.kernels), xp.isfinite(problem.y)
            if bool((present & ~xp.isfinite(given)).any()):
                raise ValueError("x is NaN or Inf where the image is not, so it has no cost.")
            given = xp.where(present, given, np.nan)
            total += device.kernels.cost(
                problem, given, problem.blur and problem.blur.forward(given)
            )
    return total


def penalty_only(settings: Settings, layout: Layout) -> Settings:
    """The penalty and the fit of `settings`, with no strength, for the smoothed axes alone."""
    kept = ("potential", "q", "distance_weighting", "data_fit", "p")
    return Settings(
        spacing=[layout.relative_spacing[axis] for axis in layout.axes],
        neighbors=NEIGHBOR_COUNTS[len(layout.axes)][layout.diagonals],
        refine=False,
        device="cpu",
        **{name: getattr(settings, name) for name in kept},
    )


def penalty(x: np.ndarray, model: Settings) -> float:
    return evaluate(x, Job.of(x, model.replace(data_fit="l2", device="cpu")), np.float32)


def penalty_on_noise(model: Settings, sigma: float) -> float:
    """The penalty per pixel of a `penalty_only`, at beta 1, on noise that is partly smoothed away.

    Models that give this the same weight smooth about equally.
    """
    ndim = len(model.spacing or ())
    x = np.random.default_rng(0).standard_normal((math.ceil(_PIXELS ** (1 / ndim)),) * ndim)
    in_sigmas = model.replace(beta=1, delta=model.delta and model.for_channel("delta", 0) / sigma)
    return penalty((_LEFT * x).astype(np.float32), in_sigmas) / x.size * sigma**model.penalty_power
