"""The point-spread function of a microscope, on a grid of voxels. Lengths are in microns.

The focus of a lens is Richards and Wolf's (1959) for unpolarised light: three integrals of Bessel
functions over the aperture. A sample of another index adds Gibson and Lanni's (1991) path
difference, and Fresnel's losses at the coverslip. A *profile* is a function of (z, radius).
"""

import functools
import math

import numpy as np
import scipy

from napari_gcd.model.optics import Optics

_AIRY_RADII, _AXIAL_LOBES, _HAZE_LOBES = 6, 6, 40
"""How far a PSF is computed from its focus: in radii of its first dark ring, and in distances to
its first axial minimum. A widefield PSF has as much light in every plane, so it goes further.
A single plane costs little, and goes twice as far."""
_MAX_CONE_SLOPE = 1.5  # the steepest rays carry little light, and would make the PSF very wide
_MAX_RADII = 64, 128, 128
"""The largest radius of a PSF, in voxels along each axis, which bounds the cost of an iteration."""
_SAMPLES_PER_RADIUS = 16  # of the Airy disc: enough to interpolate it linearly to 0.2%
_PHASE_PER_NODE = 1.0  # the most radians by which the integrand turns between quadrature nodes
_LOST_FRACTION = 0.002
"""The fraction of its light that a PSF may lose along each axis when its faint rim is cut off."""


@functools.lru_cache(maxsize=8)
def kernel(optics: Optics, spacing: tuple[float, ...], max_planes: int | None = None) -> np.ndarray:
    """Return the PSF for voxels of `spacing`, which is (z, y, x) or (y, x). It sums to 1.

    Its brightest voxel is the middle one, so that an aberration does not move the image. It has at
    most `max_planes` planes, or one more.
    """
    *axial, dy, dx = spacing
    n = optics.immersion or 1.0
    light = [optics.wavelength]
    if optics.mode in ("confocal", "two-photon"):
        light.append(optics.excitation or optics.wavelength)
    airy = 0.61 * max(light) / optics.na
    lobe = max(light) / (n - math.sqrt(n**2 - optics.na**2))
    shift, spread = _focal_shift(optics, lobe)
    half_depth = (_HAZE_LOBES if optics.mode == "widefield" else _AXIAL_LOBES) * lobe + spread
    planes = min(round(half_depth / axial[0]), _MAX_RADII[0]) if axial else 0
    planes = planes if max_planes is None else min(planes, max_planes // 2)
    z = np.arange(-planes, planes + 1) * (axial[0] if axial else 0)
    slope = min(optics.na / math.sqrt(n**2 - optics.na**2), _MAX_CONE_SLOPE)
    cone = slope * z[-1] if optics.mode in ("widefield", "light-sheet") else 0
    reach = _AIRY_RADII * airy * (1 if axial else 2) + cone
    rows, columns = (min(round(reach / step), _MAX_RADII[1]) for step in (dy, dx))
    step = 0.61 * min(light) / optics.na / _SAMPLES_PER_RADIUS
    # Very large pixels hold the whole PSF, whose profile is then needed no further than `reach`.
    radii = np.arange(0, 2 * reach, step)
    radii = radii[radii < math.hypot((rows + 1) * dy, (columns + 1) * dx) + 2 * step]
    profile = _profile(optics, z, shift, radii)
    quadrant = (_pixel_means(radii, (rows, columns), (dy, dx)) @ profile.T).T
    quadrant = quadrant.reshape(len(z), rows + 1, columns + 1)
    psf = np.pad(quadrant, ((0, 0), (rows, 0), (columns, 0)), "reflect")
    psf = trimmed(psf if axial else psf[0])
    psf /= psf.sum()
    psf.setflags(write=False)
    return psf


def trimmed(psf: np.ndarray) -> np.ndarray:
    """Return a copy of `psf`, which has odd sides, cut evenly to where it holds light."""
    index = []
    for axis, size in enumerate(psf.shape):
        light = np.moveaxis(psf, axis, 0).reshape(size, -1).sum(axis=1)
        lost = np.cumsum((light + light[::-1])[: size // 2])
        cut = int(np.count_nonzero(lost <= _LOST_FRACTION * light.sum()))
        index.append(slice(cut, size - cut))
    return psf[tuple(index)].copy()


def _profile(optics: Optics, z: np.ndarray, shift: float, radii: np.ndarray) -> np.ndarray:
    """Return the microscope's response to a point, in planes `z` from its focus at `shift`."""
    at = shift + (z if optics.depth < 0 else -z)  # to focus deeper is to bring the point nearer
    laser = optics.excitation or optics.wavelength
    if optics.mode == "two-photon":
        return _focus(optics, laser, at, radii) ** 2
    if optics.mode == "confocal":
        pinhole = optics.pinhole * 0.61 * optics.wavelength / optics.na
        step = radii[1]
        wider = np.arange(len(radii) + math.ceil(pinhole / step)) * step
        detected = _focus(optics, optics.wavelength, at, wider) @ _disc(radii, wider, pinhole).T
        return detected * _focus(optics, laser, at, radii)
    emission = _focus(optics, optics.wavelength, at, radii)
    if optics.mode == "light-sheet" and optics.sheet:
        return emission * 0.5 ** ((2 * z[:, None] / optics.sheet) ** 2)
    return emission


def _focus(optics: Optics, wavelength: float, z: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the profile of the intensity in the objective's focus, for one `wavelength`."""
    k, depth, n = 2 * math.pi / wavelength, abs(optics.depth), optics.immersion or 1.0
    n_sample = optics.sample or n
    phase = k * (optics.na * radii[-1] + n * np.abs(z).max() + abs(n - n_sample) * 4 * depth)
    nodes, weights = scipy.special.roots_legendre(32 + int(phase / _PHASE_PER_NODE))
    theta = math.asin(optics.na / n) * (nodes + 1) / 2
    sin, cos = np.sin(theta), np.cos(theta)
    # Beyond the critical angle the cosine is imaginary, and the wave dies away with the depth.
    cos_sample = np.sqrt(1 - (n * sin / n_sample) ** 2 + 0j)
    s = 2 * n * cos / (n * cos + n_sample * cos_sample)
    p = 2 * n * cos / (n_sample * cos + n * cos_sample)
    path = depth * (n_sample * cos_sample - n * cos) + n * np.outer(z, cos)
    wave = weights * np.sqrt(cos) * sin * np.exp(1j * k * path)
    argument = k * n * np.outer(sin, radii)
    j0, j1 = scipy.special.j0(argument), scipy.special.j1(argument)
    j2 = np.where(argument > 0, 2 * j1 / np.where(argument > 0, argument, 1) - j0, 0)
    fields = (
        (wave * (s + p * cos_sample)) @ j0,
        (wave * p * n * sin / n_sample) @ j1 * math.sqrt(2),
        (wave * (s - p * cos_sample)) @ j2,
    )
    return np.sum(np.abs(fields) ** 2, axis=0)


def _focal_shift(optics: Optics, lobe: float) -> tuple[float, float]:
    """Return where an aberration puts the focus, and how far it spreads it along the axis."""
    n = optics.immersion or 1.0
    if not optics.depth or optics.sample in (None, n):
        return 0.0, 0.0
    spread = abs(optics.depth) * abs(n / (optics.sample or n) - 1)
    limit = 3 * spread + lobe
    z = np.arange(-limit, limit, lobe / _SAMPLES_PER_RADIUS)
    wavelength = optics.excitation if optics.mode == "two-photon" else None
    on_axis = _focus(optics, wavelength or optics.wavelength, z, np.zeros(1))
    return float(z[np.argmax(on_axis)]), spread


def _disc(radii: np.ndarray, wider: np.ndarray, radius: float) -> np.ndarray:
    """Return the matrix that sums a function of `wider` radii over a disc at each of `radii`."""
    step = wider[1]
    if radius < step:
        return np.eye(len(radii), len(wider))
    # The part of each ring that lies in the disc, as an angle. Rings are split to follow its rim.
    rings = (wider[:, None] + step * np.array([-3, -1, 1, 3]) / 8).clip(0)
    centres = radii[:, None, None]
    cosine = (centres**2 + rings**2 - radius**2) / np.maximum(2 * centres * rings, 1e-9 * step**2)
    return (np.arccos(cosine.clip(-1, 1)) * rings).sum(axis=-1)


def _pixel_means(
    radii: np.ndarray, counts: tuple[int, int], steps: tuple[float, float]
) -> scipy.sparse.csr_array:
    """Return the matrix from a function of `radii` to its mean over each pixel of a quadrant."""
    y, x = (
        _points_in_pixels(count, step, min(step, 2 * radii[-1]), 3 * radii[1])
        for count, step in zip(counts, steps, strict=True)
    )
    position = np.hypot(y[:, None, :, None], x[None, :, None, :]).reshape(len(y) * len(x), -1)
    position = (position / radii[1]).clip(0, len(radii) - 1.001)
    lower, pixel = position.astype(int), np.indices(position.shape)[0].ravel()
    fraction = (position - lower).ravel()
    indices = np.r_[pixel, pixel], np.r_[lower.ravel(), lower.ravel() + 1]
    shape = len(position), len(radii)
    return scipy.sparse.csr_array((np.r_[1 - fraction, fraction], indices), shape)


def _points_in_pixels(count: int, step: float, width: float, finest: float) -> np.ndarray:
    """Return points about `finest` apart, over `width` of each of the pixels from 0 to `count`."""
    points = math.ceil(width / finest)
    return np.arange(count + 1)[:, None] * step + width * ((np.arange(points) + 0.5) / points - 0.5)
