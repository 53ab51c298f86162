"""Compiling what the default settings need, before the user has chosen a layer."""

import functools

import numpy as np

from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline

_SHAPE = 32, 32  # kernels are compiled for a type and for options, and serve every shape


@functools.cache
def warm_up(device: str) -> None:
    """Denoise a tiny image on `device`, to compile the kernels of the default settings."""
    image = np.random.default_rng(0).standard_normal(_SHAPE, np.float32)
    run = Pipeline(image, Settings(device=device)).choose().start()
    run.step()
    run.cost()
    run.complete()
