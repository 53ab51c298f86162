"""How far a cut shows under a blur or a robust fit, found by making one.

No bound is known for these. So the busiest piece of the image is solved whole, and again from its
steepest edge on, where the mirrored border of a block is most wrong.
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

_LENGTHS = 64, 128, 256, 512, 1024
"""Of the piece, along the axis that is cut. It grows until the cut's effect ends well within it."""
_ACROSS = {1: 1, 2: 192, 3: 40}
"""Its other sides, by the number of smoothed axes."""
_TOL = 1e-3
_QUIET = 8  # pixels in a row that do not move, with which the effect has ended
_SAFETY = 2  # times the probed reach, as another cut may be worse


def halo(job: Job) -> dict[int, float]:
    """Return the halo along each smoothed axis, for a blur or a robust fit."""
    layout, widths = job.layout, dict.fromkeys(job.layout.axes, 0.0)
    for channel in range(layout.channels):
        psf, seam = job.settings.for_channel("psf", channel), seam_tolerance(job, channel)
        factors = [] if psf is None else psf.factors(layout.given_axes)
        for n, axis in enumerate(layout.axes):
            if axis in layout.nonsingleton_axes:
                psf_radius = sum(factor.shape[n] // 2 for factor in factors)
                probed = _SAFETY * _probed_reach(job, channel, axis, seam)
                widths[axis] = max(widths[axis], HOLE_HALO + psf_radius + probed)
    return widths


def _probed_reach(job: Job, channel: int, axis: int, seam: float) -> int:
    """The distance from a cut across `axis`, beyond which no pixel moves by more than `seam`."""
    busiest = sampling.sampled_regions(job, channel)[0]
    for length in _LENGTHS:
        region = _around(busiest, job, axis, length)
        y = checks.on_host(job.image[region]).astype(checks.result_dtype(job.image.dtype))
        settings = crop_settings(job.settings, region).replace(refine=False, tol=_TOL, device="cpu")
        steps = _profile(np.diff(y, axis=axis), axis)
        cut = 1 + int(np.argmax(steps[: 1 + len(steps) // 4]))
        rest = tuple(slice(cut * (n == axis), size) for n, size in enumerate(y.shape))
        whole = _minimiser(y, settings)[rest]
        moves = _profile(_minimiser(y[rest], crop_settings(settings, rest)) - whole, axis)
        # Far from the cut, single pixels still differ by where the two solves stopped.
        loud = np.flatnonzero(moves > max(seam, 2 * np.median(moves[len(moves) // 2 :])))
        gaps = np.diff(loud, prepend=-1, append=np.inf)
        found = 1 + int(np.append(-1, loud)[np.argmax(gaps > _QUIET)])
        if 2 * found < len(moves) or length >= job.layout.shape[axis]:
            break
    return found


def _minimiser(y: np.ndarray, settings: Settings) -> np.ndarray:
    job = Job.of(y, settings)
    return solve(Plan(job, method_for(job), devices.select("cpu")))[0]


def _around(tile: Region, job: Job, axis: int, length: int) -> Region:
    layout, region = job.layout, list(tile)
    for other in layout.axes:
        size = layout.shape[other]
        side = min(size, length if other == axis else _ACROSS[len(layout.axes)])
        start = int(np.clip((tile[other].start + tile[other].stop - side) // 2, 0, size - side))
        region[other] = slice(start, start + side)
    return tuple(region)


def _profile(values: np.ndarray, axis: int) -> np.ndarray:
    """The largest size at each place along `axis`."""
    sizes = np.nan_to_num(np.abs(np.moveaxis(values, axis, 0)), posinf=0)
    return sizes.reshape(len(sizes), -1).max(axis=1)
