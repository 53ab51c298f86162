"""The halo under a blur or a robust fit, measured by making a seam.

No bound is known for these models. So the busiest crop of the image is solved whole, and again from
a steep edge onwards, where the mirrored border of a tile is most wrong.
"""

import numpy as np

from napari_gcd.engine.planning import Plan, method_for
from napari_gcd.engine.run import solve
from napari_gcd.kernels import devices
from napari_gcd.model import checks
from napari_gcd.model.job import Job
from napari_gcd.model.layout import crop_settings
from napari_gcd.model.regions import Region
from napari_gcd.model.settings import Settings
from napari_gcd.stages.halo_bound import HOLE_HALO, seam_tolerance
from napari_gcd.tuning import sampling

_PROBE_LENGTHS = 64, 128, 256, 512, 1024
"""The crop's lengths along the probed axis. It grows until the seam's effect ends well within
it."""
_PROBE_WIDTHS = {1: 1, 2: 192, 3: 40}
"""The crop's other sides, by the number of smoothed axes."""
_PROBE_TOL = 1e-3
_UNCHANGED_RUN = 8  # the seam's effect has ended after this many unchanged pixels in a row
_SAFETY_FACTOR = 2  # the factor on the probed reach, as another seam may be worse


def halo(job: Job) -> dict[int, float]:
    """Return the halo along each smoothed axis, for a blur or a robust fit."""
    layout, widths = job.layout, dict.fromkeys(job.layout.axes, 0.0)
    for channel in range(layout.channels):
        psf, tolerance = job.settings.for_channel("psf", channel), seam_tolerance(job, channel)
        factors = [] if psf is None else psf.factors(layout.user_axes)
        for n, axis in enumerate(layout.axes):
            if axis in layout.nonsingleton_axes:
                psf_radius = sum(factor.shape[n] // 2 for factor in factors)
                probed = _SAFETY_FACTOR * _probed_reach(job, channel, axis, tolerance)
                widths[axis] = max(widths[axis], HOLE_HALO + psf_radius + probed)
    return widths


def _probed_reach(job: Job, channel: int, axis: int, tolerance: float) -> int:
    """Return how far from a seam across `axis` pixels change by more than `tolerance`."""
    busiest = sampling.crop_regions(job, channel)[0]
    for length in _PROBE_LENGTHS:
        region = _probe_region(busiest, job, axis, length)
        y = checks.on_host(job.image[region]).astype(checks.result_dtype(job.image.dtype))
        settings = crop_settings(job.settings, region).replace(
            refine=False, tol=_PROBE_TOL, device="cpu"
        )
        steps = _max_profile(np.diff(y, axis=axis), axis)
        border = 1 + int(np.argmax(steps[: 1 + len(steps) // 4]))
        beyond_border = tuple(slice(border * (n == axis), size) for n, size in enumerate(y.shape))
        whole = _minimiser(y, settings)[beyond_border]
        changes = _max_profile(
            _minimiser(y[beyond_border], crop_settings(settings, beyond_border)) - whole, axis
        )
        # Far from the seam, single pixels still differ because the two solves stopped at different
        # points.
        affected = np.flatnonzero(
            changes > max(tolerance, 2 * np.median(changes[len(changes) // 2 :]))
        )
        gaps = np.diff(affected, prepend=-1, append=np.inf)
        reach = 1 + int(np.append(-1, affected)[np.argmax(gaps > _UNCHANGED_RUN)])
        if 2 * reach < len(changes) or length >= job.layout.shape[axis]:
            break
    return reach


def _minimiser(y: np.ndarray, settings: Settings) -> np.ndarray:
    job = Job.of(y, settings)
    return solve(Plan(job, method_for(job), devices.select("cpu")))[0]


def _probe_region(crop: Region, job: Job, axis: int, length: int) -> Region:
    """Return a region around the centre of `crop`, with this `length` along `axis`."""
    layout, region = job.layout, list(crop)
    for other in layout.axes:
        size = layout.shape[other]
        side = min(size, length if other == axis else _PROBE_WIDTHS[len(layout.axes)])
        start = int(np.clip((crop[other].start + crop[other].stop - side) // 2, 0, size - side))
        region[other] = slice(start, start + side)
    return tuple(region)


def _max_profile(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the largest absolute value at each position along `axis`."""
    magnitudes = np.nan_to_num(np.abs(np.moveaxis(values, axis, 0)), posinf=0)
    return magnitudes.reshape(len(magnitudes), -1).max(axis=1)
