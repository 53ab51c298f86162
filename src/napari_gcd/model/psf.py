"""The three forms of a point-spread function: Gaussian widths, a kernel, a sparse matrix."""

import math
from typing import Any

import numpy as np

_GAUSSIAN_REACH = 4.0  # standard deviations, as in scipy.ndimage.gaussian_filter


def check_psf(psf: Any, shape: tuple[int, ...]) -> None:
    """Check `psf` against the sizes of the smoothed axes."""
    if isinstance(psf, tuple):
        if len(psf) not in (1, len(shape)):
            raise ValueError(
                f"psf gives {len(psf)} Gaussian widths. Give one, or one for each of the "
                f"{len(shape)} smoothed axes. To pass a kernel, make it a NumPy array."
            )
        return
    if isinstance(psf, np.ndarray):
        values = psf.astype(np.float64)
        if psf.ndim != len(shape):
            raise ValueError(
                f"psf has {psf.ndim} dimension(s), but {len(shape)} axes are smoothed. "
                "Give it one dimension for each, or choose other axes."
            )
    else:
        values, size = psf.tocsr().data, math.prod(shape)
        if psf.shape != (size, size) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"A sparse psf must be real and {size} by {size}, a row and a column for each "
                f"pixel of {shape}, not {psf.dtype} and {psf.shape[0]} by {psf.shape[1]}."
            )
    if not np.isfinite(values).all():
        raise ValueError("psf holds NaN or Inf. Replace those entries, for instance by 0.")
    if abs(values.sum()) <= 1e-6 * np.abs(values).sum():
        raise ValueError("psf sums to zero, so it is no blur. Pass one that sums to about 1.")


def gain(psf: Any) -> float:
    """By how much `psf` multiplies a constant image, on average and in size."""
    if isinstance(psf, tuple):
        return 1.0
    return abs(float(psf.sum())) / (1 if isinstance(psf, np.ndarray) else psf.shape[0])


def sharpness(psf: Any, ndim: int) -> float:
    """1 for no blur, and about the inverse of its width in pixels for a wide one."""
    if hasattr(psf, "tocsr"):
        energy = float(psf.tocsr().power(2).sum()) / psf.shape[0]
    else:
        energy = math.prod(float(np.sum(factor**2)) for factor in factors(psf, tuple(range(ndim))))
    return min(1.0, energy / gain(psf) ** 2) ** (1 / ndim)


def gaussian(width: float) -> np.ndarray:
    """The taps of a Gaussian whose standard deviation is `width` pixels."""
    reach = int(_GAUSSIAN_REACH * width + 0.5)
    if reach == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    return taps / taps.sum()


def factors(psf: Any, given_axes: tuple[int, ...]) -> list[np.ndarray]:
    """Kernels on the smoothed axes, in the image's order, that applied in turn make `psf`."""
    if isinstance(psf, np.ndarray):
        return [psf.astype(np.float64)]
    widths = psf * len(given_axes) if len(psf) == 1 else psf
    return [
        gaussian(width).reshape([-1 if other == axis else 1 for other in sorted(given_axes)])
        for axis, width in zip(given_axes, widths, strict=True)
    ]
