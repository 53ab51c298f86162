"""What the second stage adds to a solve of a 64 x 512 x 512 volume, in time and in peak memory.

Every pass and the Gaussian are given a share, which is the most that a choice can cost.
"""

from dataclasses import replace

import numpy as np
from common import camera, extra_memory, noisy, parser, race, table

from napari_gcd import denoise
from napari_gcd.model.passes import Gaussian, Minimiser, Spots, Wiener
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline

if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    y = noisy(camera((64, 512, 512)))
    settings = Pipeline(y, Settings()).choose().job.settings
    options = {"beta": settings.beta, "delta": settings.delta, "device": device}
    options |= {"tol": 0, "max_iterations": 3}  # so that the solve's time does not hide the rest
    wieners = [replace(each, weight=0.2) for each in settings.refinement[0].passes_of(Wiener)]
    passes = Minimiser(0.2), *wieners, Gaussian(0.2, (1.1,) * 3), Spots(sums=True)
    chosen = settings.refinement[0]._replace(passes=passes)
    copy = np.empty_like(y)

    def plain() -> np.ndarray:
        return denoise(y, **options)

    def refined() -> np.ndarray:
        return denoise(y, refine=True, refinement=[chosen], **options)

    without, both, one = race(plain, refined, lambda: np.copyto(copy, y), repeats=5)
    added = (extra_memory(refined) - extra_memory(plain)) / y.nbytes
    row = (both - without) / y.size * 1e9, one / y.size * 1e9, (both - without) / one, added
    header = ["ns per voxel", "one copy", "in copies", "images added to the peak"]
    table(header, [[f"{value:.3g}" for value in row]])
