"""Telling an image of a bead, as it was saved, from a kernel that is ready for use."""

from typing import Any

import numpy as np

from napari_gcd.model.psf import PSF, KernelPSF

MIN_BEAD_SIDE = 7  # a smaller array is a kernel that was made, and not an image of a bead
_MAX_TAIL_FALL = 1.15  # a PSF's tail falls by more than this over the outer eighth of its array
_PEDESTAL_LIGHT = 0.05  # a background with less than this fraction of the light does little harm


def pedestal_of(kernel: np.ndarray) -> float:
    """Return the level of a flat background that holds much of the `kernel`'s light, or else 0."""
    plane = kernel.reshape(-1, *kernel.shape[-2:]) if kernel.ndim > 1 else kernel[None, None]
    if plane.shape[-1] < MIN_BEAD_SIDE:
        return 0.0
    # A PSF's own tail still falls at its edge, in the plane of focus above all.
    focus = plane[np.argmax(plane.max(axis=(1, 2)))]
    rim, within = (float(np.median(focus[:, [n, -1 - n]])) for n in (0, plane.shape[-1] // 8 + 1))
    flat = 0 < within < _MAX_TAIL_FALL * rim and focus.max() > focus.min()
    return rim if flat and rim * kernel.size > _PEDESTAL_LIGHT * kernel.sum() else 0.0


def is_off_centre(kernel: np.ndarray) -> bool:
    """Say whether the bright part of the `kernel` lies over a pixel from its middle."""
    height = kernel - np.median(kernel)
    bright = np.maximum(height - height.max() / 2, 0)
    if not bright.any() or max(kernel.shape) < MIN_BEAD_SIDE:
        return False
    centre: Any = np.indices(kernel.shape, sparse=True)
    offsets = [
        (at * bright).sum() / bright.sum() - n // 2
        for at, n in zip(centre, kernel.shape, strict=True)
    ]
    return bool(np.abs(offsets).max() > 1)


def kernel_warning(psfs: tuple[PSF, ...]) -> str:
    """Return what looks wrong with the arrays among `psfs`, or ""."""
    kernels = [psf.kernel.astype(float) for psf in psfs if isinstance(psf, KernelPSF)]
    faults = []
    if any(map(pedestal_of, kernels)):
        faults.append("has a flat background, such as a camera's offset, which spoils the result")
    if any(map(is_off_centre, kernels)):
        faults.append("lies off the centre of its array, which moves the image")
    remedy = "It is used as it is. The command and the dock make a PSF from an image of beads."
    return f"The psf {', and '.join(faults)}. {remedy}" if faults else ""
