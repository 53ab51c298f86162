"""Clean test images, called subjects, and simulations of the noise of many instruments.

A subject runs from 0 to 1. A noise function takes `light`, the expected photons in each pixel, and
returns a `Pair`. The tests use this module too.
"""

from collections.abc import Callable

import numpy as np
import scipy.signal
import skimage.data
import skimage.transform
from scipy import ndimage

Shape = tuple[int, ...]
Pair = tuple[np.ndarray, np.ndarray]
"""A noisy image, and what it would be without its noise."""
Random = np.random.Generator
blur = ndimage.gaussian_filter


def scaled(image: np.ndarray, background: float = 0.0) -> np.ndarray:
    """Return `image` clipped at 0 and scaled to a peak of 1, on a relative `background`."""
    image = np.clip(image, 0, None) / image.max() + background
    return image / image.max()


def beads(
    shape: Shape, rng: Random, pixels_per_object: float = 500, width: float = 1.3
) -> np.ndarray:
    """Return points of random brightness, blurred by a Gaussian of `width`."""
    points = np.zeros(shape)
    positions = rng.choice(
        points.size, max(1, round(points.size / pixels_per_object)), replace=False
    )
    points.flat[positions] = rng.uniform(0.4, 1, positions.size)
    return scaled(blur(points, width))


def cells(
    shape: Shape, rng: Random, pixels_per_object: float = 1000, width: float = 0.8
) -> np.ndarray:
    """Return round cells with bright rims."""
    image, grid = np.zeros(shape), np.indices(shape, sparse=True)
    for _ in range(max(1, round(image.size / pixels_per_object))):
        distance = np.sqrt(
            sum((g - rng.uniform(0, n)) ** 2 for g, n in zip(grid, shape, strict=True))
        )
        distance -= rng.uniform(4, 11)
        image += rng.uniform(0.3, 1) * (0.5 * (distance < 0) + np.exp(-(distance**2) / 2))
    return scaled(blur(image, width))


def fibres(
    shape: Shape, rng: Random, pixels_per_object: float = 1500, width: float = 1.1
) -> np.ndarray:
    """Return thin, gently curving lines."""
    image = np.zeros(shape)
    for _ in range(max(1, round(image.size / pixels_per_object))):
        heading = rng.normal(size=len(shape)) + rng.normal(0, 0.03, (400, len(shape))).cumsum(0)
        steps = 0.5 * heading / np.linalg.norm(heading, axis=1, keepdims=True)
        path = (rng.random(len(shape)) * shape + steps.cumsum(0)).astype(int) % shape
        np.add.at(image, tuple(path.T), rng.uniform(0.3, 1))
    return scaled(blur(image, width))


def texture(shape: Shape, rng: Random, width: float = 1.5) -> np.ndarray:
    """Return a smooth random field: as even as noise, and so the hardest to tell from noise."""
    field = blur(rng.normal(size=shape), width)
    return scaled(5 + field / field.std())


def ladder(side: int = 256) -> dict[str, np.ndarray]:
    """Return subjects of every kind by name, with about `side` squared pixels each.

    Photographs have noise of their own, which no denoiser can tell from what is added. So they are
    blurred by a pixel, as a microscope would show them.
    """
    plane, volume = (side, side), (max(16, side // 10), 3 * side // 8, 3 * side // 8)
    rng = np.random.default_rng(0)
    ramp = np.linspace(0.2, 1, side)
    synthetic = {
        "beads": scaled(beads(plane, rng), 0.01),
        "narrow beads on black": beads(plane, rng, 1000, 0.8),
        "crowded beads": scaled(beads(plane, rng, 20), 0.02),
        "cells": scaled(cells(plane, rng), 0.02),
        "crowded fibres": scaled(fibres(plane, rng, 150), 0.02),
        "texture under uneven light": scaled(ramp * texture(plane, rng)),
        "sharp blobs": scaled(1.0 * skimage.data.binary_blobs(side, rng=0), 0.1),
        "beads, 3D": scaled(beads(volume, rng, 1000, 1.0), 0.02),
        "cells, 3D": scaled(cells(volume, rng, 12_000), 0.02),
        "fibres, 3D": scaled(fibres(volume, rng, 3000), 0.02),
        "texture, 3D": texture(volume, rng, 1.0),
    }
    photographs = {
        "camera": skimage.data.camera()[40:, 120:],
        "phase of a cell": skimage.data.cell()[250:, 280:],
        "gravel": skimage.data.gravel(),
        "stained tissue": skimage.data.immunohistochemistry()[..., 1],
        "galaxies": skimage.data.hubble_deep_field()[..., 1],
    }
    return synthetic | {
        name: subject_from_image(image[:side, :side]) for name, image in photographs.items()
    }


def subject_from_image(image: np.ndarray) -> np.ndarray:
    """Return a real image as a clean subject: blurred by a pixel, and with its offset removed."""
    image = blur(image.astype(float), 1.0)
    return scaled(image - image.min(), 0.02)


def random_subject(rng: Random, side: int = 128) -> np.ndarray:
    """Return a mixture of one to three kinds of subject, in 2D or 3D, under uneven light."""
    shape = (side, side) if rng.random() < 0.7 else (side // 8, side // 2, side // 2)
    width, crowding = rng.uniform(0.9, 2.5), 10 ** rng.uniform(-1, 0.7)
    kinds = (
        lambda: beads(shape, rng, 500 * crowding, width),
        lambda: cells(shape, rng, 1000 * crowding * 8 ** (len(shape) - 2), width),
        lambda: fibres(shape, rng, 1500 * crowding, width),
        lambda: texture(shape, rng, width),
    )
    kind_indices = rng.choice(len(kinds), rng.integers(1, 4), replace=False)
    image = sum(rng.uniform(0.2, 1) * kinds[n]() for n in kind_indices)
    return scaled(
        image * np.linspace(rng.uniform(0.3, 1), 1, shape[-1]), 10 ** rng.uniform(-3, -0.5)
    )


def counted(light: np.ndarray, rng: Random) -> Pair:
    """Simulate a photon counter, which has shot noise alone."""
    return rng.poisson(light).astype(float), light


def camera(light: np.ndarray, rng: Random) -> Pair:
    """Simulate a camera with a gain of 2, an offset of 100, and 1.5 electrons of read noise."""
    return np.rint(100 + 2 * rng.poisson(light) + rng.normal(0, 3, light.shape)), 100 + 2 * light


def _filtered_shot_noise(
    transform: Callable[[np.ndarray], np.ndarray],
) -> Callable[[np.ndarray, Random], Pair]:
    """Return a noise function that adds shot noise and then applies `transform`."""
    return lambda light, rng: (transform(counted(light, rng)[0]), transform(light))


def _demosaicked(image: np.ndarray) -> np.ndarray:
    """Interpolate from every other pixel of every other row, as a colour camera does for red."""
    mosaic = np.zeros(image.shape)
    mosaic[..., ::2, ::2] = image[..., ::2, ::2]
    for axis in (-2, -1):
        mosaic = ndimage.correlate1d(mosaic, [0.5, 1, 0.5], axis, mode="mirror")
    return mosaic


def _slow_amplifier(image: np.ndarray) -> np.ndarray:
    """Smear each row, as an amplifier that is too slow for the scan does."""
    state = 0.6 * image[..., :1]
    return scipy.signal.lfilter([0.4], [1, -0.6], image, zi=state)[0]


def _backprojected(light: np.ndarray, rng: Random) -> Pair:
    """Simulate the noise of CT, which in a volume is also correlated between adjacent slices."""
    side, angles = max(light.shape[-2:]), np.arange(0, 180, 1.5)
    slices = [
        skimage.transform.iradon(
            rng.normal(size=(3 * side // 2, len(angles))), angles, side, "cosine", circle=False
        )[: light.shape[-2], : light.shape[-1]]
        for _ in range(light.size // np.prod(light.shape[-2:]))
    ]
    noise = ndimage.gaussian_filter1d(np.array(slices), 0.6, 0).reshape(light.shape)
    return light + np.sqrt(light.mean()) * noise / noise.std(), light


def _striped(axis: int) -> Callable[[np.ndarray, Random], Pair]:
    """Return a noise function: a camera's noise, plus offsets that are constant along `axis`."""

    def noise(light: np.ndarray, rng: Random) -> Pair:
        y, clean = camera(light, rng)
        shape = (*light.shape[:-1], 1) if axis == -1 else light.shape[-1:]
        return y + rng.normal(0, np.std(y - clean) / 2, shape), clean

    return noise


def scmos(light: np.ndarray, rng: Random) -> Pair:
    """Simulate an sCMOS camera, whose pixels each draw their read noise from a long tail."""
    sigmas = rng.lognormal(np.log(3), 0.5, light.shape[-2:])
    return np.rint(
        100 + 2 * rng.poisson(light) + sigmas * rng.normal(size=light.shape)
    ), 100 + 2 * light


def _dead_and_hot_pixels(light: np.ndarray, rng: Random) -> Pair:
    (y, clean), chance = camera(light, rng), rng.random(light.shape[-2:])
    return np.where(
        chance < 0.02, 0, np.where(chance > 0.998, rng.uniform(2, 9) * y.max(), y)
    ), clean


def _photomultiplier(light: np.ndarray, rng: Random) -> Pair:
    return rng.gamma(rng.poisson(light) + 1e-9) + rng.normal(0, 0.05, light.shape), light


NOISES: dict[str, Callable[[np.ndarray, Random], Pair]] = {
    "shot": counted,
    "shot and read": camera,
    "photomultiplier": _photomultiplier,
    "sCMOS": scmos,
    "dead and hot pixels": _dead_and_hot_pixels,
    "striped rows": _striped(-1),
    "striped columns": _striped(-2),
    "demosaicked": _filtered_shot_noise(_demosaicked),
    "enlarged": _filtered_shot_noise(
        lambda a: ndimage.zoom(a[tuple(slice(n // 2) for n in a.shape)], 2)
    ),
    "shifted": _filtered_shot_noise(lambda a: ndimage.shift(a, 0.5, order=1, mode="nearest")),
    "slow amplifier": _filtered_shot_noise(_slow_amplifier),
    "CT": _backprojected,
}
