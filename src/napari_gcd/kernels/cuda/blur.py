"""Launchers for blur.cu."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from napari_gcd.kernels.cuda.launch import Variant, launch
from napari_gcd.model.checks import Array


def correlate(
    x: Array, taps: Array, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
) -> Array:
    out = cupy.empty(shape, dtype=x.dtype)
    launch(
        Variant("blur", x.dtype),
        "correlate",
        shape,
        x,
        *x.shape,
        taps,
        *taps.shape,
        *start,
        reflect,
        out,
        *shape,
    )
    return out


def multiplier(matrix: Any, dtype: np.dtype) -> Callable[[Array], Array]:
    parts = (
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int64),
        matrix.data.astype(dtype),
    )
    arrays = [cupy.asarray(part) for part in parts]

    def multiply(x: Array) -> Array:
        out = cupy.empty_like(x)
        launch(Variant("blur", x.dtype), "sparse_product", (1, 1, x.size), *arrays, x, out, x.size)
        return out

    return multiply
