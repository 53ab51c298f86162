"""Measure the time and peak memory that refinement adds to a solve of a 64 x 512 x 512 volume.

`denoise` is run with refinement and without, and the difference in time is also given in copies of
the array. Every pass is given a weight, which is the most that an automatic choice can cost.
"""

from dataclasses import replace

import numpy as np
from common import best_times, camera, extra_memory, noisy, parser, table

from napari_gcd import denoise
from napari_gcd.model.passes import Gaussian, Minimiser, Spots, Wiener
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline

if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    y = noisy(camera((64, 512, 512)))
    settings = Pipeline(y, Settings()).choose().job.settings
    options = {"beta": settings.beta, "delta": settings.delta, "device": device}
    options |= {"tol": 0, "max_iterations": 3}  # a long solve would hide the refinement's time
    wieners = [replace(wiener, weight=0.2) for wiener in settings.refinement[0].passes_of(Wiener)]
    passes = Minimiser(0.2), *wieners, Gaussian(0.2, (1.1,) * 3), Spots(sums=True)
    refinement = settings.refinement[0]._replace(passes=passes)
    copy = np.empty_like(y)

    def plain() -> np.ndarray:
        return denoise(y, **options)

    def refined() -> np.ndarray:
        return denoise(y, refine=True, refinement=[refinement], **options)

    plain_seconds, refined_seconds, copy_seconds = best_times(
        plain, refined, lambda: np.copyto(copy, y), repeats=5
    )
    added_images = (extra_memory(refined) - extra_memory(plain)) / y.nbytes
    row = (
        (refined_seconds - plain_seconds) / y.size * 1e9,
        copy_seconds / y.size * 1e9,
        (refined_seconds - plain_seconds) / copy_seconds,
        added_images,
    )
    header = ["ns per voxel", "one copy", "in copies", "images added to the peak"]
    table(header, [[f"{value:.3g}" for value in row]])
