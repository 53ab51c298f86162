"""Exact projections of ellipsoids, computed from the geometry's definition with no projector."""

import numpy as np

OVERSAMPLING = 3


def rays(angles, columns, rows=1, center=None, distance=None, center_row=None, pitch=0):
    """Return a point on each ray and its direction, as (X, Y, Z) in voxels on (angle, row, column).
    Each pixel of the detector has OVERSAMPLING x OVERSAMPLING rays."""
    t, v = ((np.arange(n * OVERSAMPLING) + 0.5) / OVERSAMPLING - 0.5 for n in (columns, rows))
    t = t - ((columns - 1) / 2 if center is None else center)
    v = v[:, None] - ((rows - 1) / 2 if center_row is None else center_row)
    cos, sin, t, v = np.broadcast_arrays(
        *(f(angles)[:, None, None] for f in (np.cos, np.sin)), t, v
    )
    point = np.stack([t * cos, t * sin, v])
    direction = np.stack([-sin, cos, 0 * v])
    if distance is not None:
        direction = point + distance * direction
        direction[2] *= center_row is not None
    point[2] += pitch * (angles - (angles.min() + angles.max()) / 2)[:, None, None] / (2 * np.pi)
    return point, direction / np.linalg.norm(direction, axis=0)


def chords(lines, centre, radii):
    """Return the mean length of each detector pixel's rays within an axis-aligned ellipsoid."""
    centre, radii = (np.reshape(triple, (3, 1, 1, 1)) for triple in (centre, radii))
    p, d = (lines[0] - centre) / radii, lines[1] / radii
    a, b, c = (d * d).sum(0), (p * d).sum(0), (p * p).sum(0) - 1
    lengths = 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return lengths.reshape(len(a), -1, OVERSAMPLING, a.shape[2] // OVERSAMPLING, OVERSAMPLING).mean(
        axis=(2, 4)
    )


def ellipsoid(rows, columns, centre, radii, oversampling=3):
    """Return the fraction of each voxel that lies within an axis-aligned ellipsoid."""
    z, r, c = (
        (np.arange(n * oversampling) + 0.5) / oversampling - n / 2 for n in (rows, columns, columns)
    )
    coordinates = c, -r[:, None], z[:, None, None]
    inside = (
        sum(
            ((at - mid) / radius) ** 2
            for at, mid, radius in zip(coordinates, centre, radii, strict=True)
        )
        < 1
    )
    return inside.reshape(rows, oversampling, columns, oversampling, columns, oversampling).mean(
        axis=(1, 3, 5)
    )


def _ellipsoids(columns):
    """Return the value, the centre and the radii of each ellipsoid of the `subject`."""
    unit, tall = columns / 2, 1e6
    return [
        (2.0, (0, 0, 0), (0.7 * unit, 0.8 * unit, tall)),
        (1.5, (0.25 * unit, 0.2 * unit, 1), (0.2 * unit, 0.3 * unit, 0.6 * unit)),
        (-1.2, (-0.3 * unit, -0.2 * unit, -2), (0.15 * unit, 0.15 * unit, 0.3 * unit)),
    ]


def subject(rows, columns):
    """Return a phantom: a cylinder that holds two ellipsoids. Its line integrals reach about 2."""
    return (
        sum(value * ellipsoid(rows, columns, *shape) for value, *shape in _ellipsoids(columns))
        / columns
    )


def scan(angles, columns, rows=1, photons=None, **geometry):
    """Return the line integrals of the `subject` or, if `photons` is given, its Poisson counts."""
    lines = rays(angles, columns, rows, **geometry)
    y = sum(value * chords(lines, *shape) for value, *shape in _ellipsoids(columns)) / columns
    return y if photons is None else np.random.default_rng(0).poisson(photons * np.exp(-y))


def even_angles(count, span=np.pi):
    return np.linspace(0, span, count, endpoint=False)
