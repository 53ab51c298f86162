"""MATLAB's files up to version 7, through SciPy. Each array in them, at any depth, is a series."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from napari_gcd.files.image_file import ImageFile, chosen_series, is_image, unnamed


def read(path: Path, series: int | None) -> ImageFile:
    try:
        found = dict(_images(scipy.io.loadmat(path, simplify_cells=True), ""))
    except NotImplementedError:
        raise ValueError(
            "It is of MATLAB's version 7.3, which is HDF5. End its name in .h5, and mind that "
            "its axes are then in reverse."
        ) from None
    data = [*found.values()][chosen_series(series, [f"{k} {v.shape}" for k, v in found.items()])]
    return ImageFile(data, unnamed(data.ndim), metadata={"the file's other variables": True})


def _images(value: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _images(inner, f"{name}.{key}".lstrip("."))
    elif is_image(value):
        yield name, value
