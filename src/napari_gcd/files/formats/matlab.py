"""MATLAB's files up to version 7, through SciPy. Each image in one, at any depth, is a series."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from napari_gcd.files.image_file import ImageFile, choose_series, default_axes, is_image


def read(path: Path, series: int | None) -> ImageFile:
    try:
        images = dict(_find_images(scipy.io.loadmat(path, simplify_cells=True), ""))
    except NotImplementedError:
        raise ValueError(
            "It is of MATLAB's version 7.3, which is HDF5. End its name in .h5, and mind that "
            "its axes are then in reverse."
        ) from None
    data = [*images.values()][choose_series(series, [f"{k} {v.shape}" for k, v in images.items()])]
    return ImageFile(data, default_axes(data.ndim), metadata={"the file's other variables": True})


def _find_images(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the dotted name and the array of each image in nested structures and cell arrays."""
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _find_images(inner, f"{name}.{key}".lstrip("."))
    elif is_image(value):
        yield name, value
