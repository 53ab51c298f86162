"""Synthetic images for File > Open Sample. Each is generated on demand, from a fixed seed."""

from typing import Any

import numpy as np
import scipy

from napari_gcd.model import diffraction
from napari_gcd.model.geometry import ParallelBeam
from napari_gcd.model.optics import Optics
from napari_gcd.reader import OPTICS_KEY, SCAN_KEY
from napari_gcd.reconstruction.api import project
from napari_gcd.reconstruction.counts import line_integrals

LayerData = list[tuple[np.ndarray, dict[str, Any], str]]

# The photons that enter each ray, and the attenuation per pixel for a phantom value of 1.
_PHOTONS_PER_RAY, _ATTENUATION = 3000, 1.5e-4

_OPTICS: dict[str, Any] = {"na": 1.3, "wavelength": 0.52, "immersion": 1.518}
_VOXEL = 0.2, 0.1, 0.1  # in microns

# Each row: the centre (z, y, x), the semi-axes, the rotation about z in degrees, the value added.
_ELLIPSOIDS = [
    ((0, 0, 0), (0.95, 0.92, 0.74), 0, 220),
    ((0, 0.01, 0), (0.88, 0.85, 0.68), 0, -130),
    ((0, 0.02, -0.25), (0.5, 0.38, 0.13), -16, -55),
    ((0.05, 0.0, 0.24), (0.45, 0.3, 0.11), 20, -55),
    ((-0.05, -0.48, 0), (0.45, 0.2, 0.24), 0, 45),
    ((0, 0.3, 0.42), (0.3, 0.09, 0.09), 0, 90),
    *[
        ((0, 0.62, 0.15 * n - 0.27), (0.3, r, r), 0, 70)
        for n, r in enumerate((0.06, 0.045, 0.035, 0.025))
    ],
]


def phantom() -> tuple[np.ndarray, np.ndarray]:
    """Return a head-like volume of ellipsoids: with Gaussian noise of sigma 25, and clean."""
    z, y, x = np.ogrid[-1:1:64j, -1:1:192j, -1:1:192j]
    clean = np.zeros((z.size, y.size, x.size), np.float32)
    for (cz, cy, cx), (rz, ry, rx), degrees, value in _ELLIPSOIDS:
        rotated = ((x - cx) + 1j * (y - cy)) * np.exp(-1j * np.radians(degrees))
        clean[((z - cz) / rz) ** 2 + (rotated.imag / ry) ** 2 + (rotated.real / rx) ** 2 < 1] += (
            value
        )
    noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    return clean + 25 * noise, clean


def cells() -> tuple[np.ndarray, np.ndarray]:
    """Return fluorescent cells with nuclei: as photon counts with shot noise, and clean."""
    rng = np.random.default_rng(3)
    y, x = np.ogrid[:512, :512]
    clean = np.full((y.size, x.size), 4.0, np.float32)

    def blob(offset: np.ndarray, radius: float) -> np.ndarray:
        """Return a soft, irregular disc. `offset` is each pixel's x + iy from the centre."""
        angle = np.angle(offset)
        wobble = sum(
            rng.uniform(0, 0.25 / n) * np.cos(n * angle + rng.uniform(0, 6)) for n in (2, 3, 5)
        )
        return 0.5 + 0.5 * np.tanh(radius * (1 + wobble) - abs(offset))

    for row, column in np.ndindex(4, 4):
        offset = x + 1j * y - complex(*(128 * np.array([column, row]) + rng.uniform(50, 78, 2)))
        radius = rng.uniform(38, 52)
        clean += rng.uniform(6, 14) * blob(offset, radius) * (1.3 - abs(offset) / (2 * radius))
        clean += rng.uniform(10, 22) * blob(offset - complex(*rng.normal(0, 4, 2)), 0.4 * radius)
        for angle in rng.uniform(0, 2 * np.pi, 3):
            clean += 22 * blob(offset - 0.65 * radius * np.exp(1j * angle), 3)
    return rng.poisson(clean).astype(np.uint16), clean


def time_lapse() -> tuple[np.ndarray, np.ndarray]:
    """Return dim cells, among spots that light up and fade: as photon counts, and clean."""
    rng, frames = np.random.default_rng(4), 60
    clean = np.repeat(cells()[1][None, :256, :256] / 4, frames, axis=0)
    y, x = np.ogrid[:256, :256]
    for row, column in rng.uniform(10, 246, (24, 2)):
        trace = np.convolve(rng.random(frames) < 0.03, 0.8 ** np.arange(frames))[:frames]
        glow = 12 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 32)
        clean += np.multiply.outer(trace.astype(np.float32), glow.astype(np.float32))
    return rng.poisson(clean).astype(np.uint16), clean


def time_lapse_layers() -> LayerData:
    return _clean_and_noisy_layers(
        "time-lapse", *time_lapse(), contrast_limits=(0, 16), axis_labels=("t", "y", "x")
    )


def blurred_cell() -> tuple[np.ndarray, np.ndarray]:
    """Return fibres and vesicles: as a widefield microscope counts them, and as they are."""
    rng, shape = np.random.default_rng(5), (32, 128, 128)
    sharp = np.zeros(shape, np.float32)
    for _ in range(20):
        turns = rng.normal(0, 0.05, (300, 3)).cumsum(axis=0) + rng.normal(size=3)
        steps = turns * (0.1, 1, 1) / (2 * np.linalg.norm(turns[:, 1:], axis=1, keepdims=True))
        path = rng.uniform((12, 0, 0), (20, 128, 128)) + steps.cumsum(axis=0)
        np.add.at(sharp, tuple(path[((path >= 0) & (path < shape)).all(axis=1)].astype(int).T), 1)
    sharp[tuple(rng.integers((10, 4, 4), (22, 124, 124), (40, 3)).T)] += 25
    sharp = 3000 * scipy.ndimage.gaussian_filter(sharp, 0.9) + 2
    psf = diffraction.kernel(Optics(**_OPTICS), _VOXEL, shape[0])
    light = scipy.signal.fftconvolve(sharp - 2, psf, "same").clip(0) + 2
    return rng.poisson(light).astype(np.uint16), sharp


def blurred_layers() -> LayerData:
    blurred, sharp = blurred_cell()
    options = {"scale": _VOXEL, "units": ("um",) * 3, "axis_labels": ("z", "y", "x")}
    return [
        (sharp, {"name": "sharp cell", "visible": False, **options}, "image"),
        (
            blurred,
            {"name": "blurred cell", "metadata": {OPTICS_KEY: [_OPTICS]}, **options},
            "image",
        ),
    ]


def cells_layers() -> LayerData:
    return _clean_and_noisy_layers(
        "cells", *cells(), contrast_limits=(0, 50), axis_labels=("y", "x")
    )


def phantom_layers() -> LayerData:
    layer_options: dict[str, Any] = {"contrast_limits": (-20, 240), "axis_labels": ("z", "y", "x")}
    return _clean_and_noisy_layers(
        "phantom", *phantom(), scale=(1.5, 1, 1), units=("mm",) * 3, **layer_options
    )


def scan_layers() -> LayerData:
    """Return a layer of 60 noisy CT views of the phantom's middle slices.

    The axis of rotation is off centre.
    """
    geometry = ParallelBeam(np.linspace(0, np.pi, 60, endpoint=False), center=98.3)
    projections = project(_ATTENUATION * phantom()[1][24:40], geometry, device="cpu")
    counts = (
        np.random.default_rng(0).poisson(_PHOTONS_PER_RAY * np.exp(-projections)).astype(np.float32)
    )
    y, weights = line_integrals(counts, _PHOTONS_PER_RAY, 0)
    metadata = {SCAN_KEY: {"angles": geometry.angles, "weights": weights}}
    return [(y, {"name": "scan", "metadata": metadata}, "image")]


def _clean_and_noisy_layers(
    name: str, noisy: np.ndarray, clean: np.ndarray, **layer_options: Any
) -> LayerData:
    return [
        (clean, {"name": f"clean {name}", "visible": False, **layer_options}, "image"),
        (noisy, {"name": f"noisy {name}", **layer_options}, "image"),
    ]
