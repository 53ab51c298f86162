"""Exact projections of balls and ellipses, from the geometry's definition. It uses no projector."""

import numpy as np

FINE = 3


def rays(angles, columns, rows=1, center=None, distance=None, center_row=None, pitch=0):
    """A point on each ray and its direction, as (X, Y, Z) in voxels on (angle, row, column).
    Each pixel of the detector has FINE x FINE rays."""
    t, v = ((np.arange(n * FINE) + 0.5) / FINE - 0.5 for n in (columns, rows))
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
    """The mean length of each pixel's rays within an ellipsoid along the axes."""
    centre, radii = (np.reshape(each, (3, 1, 1, 1)) for each in (centre, radii))
    p, d = (lines[0] - centre) / radii, lines[1] / radii
    a, b, c = (d * d).sum(0), (p * d).sum(0), (p * p).sum(0) - 1
    lengths = 2 * np.sqrt(np.maximum(b * b - a * c, 0)) / a
    return lengths.reshape(len(a), -1, FINE, a.shape[2] // FINE, FINE).mean(axis=(2, 4))


def ellipsoid(rows, columns, centre, radii, fine=3):
    """The share of each voxel that lies within it."""
    z, r, c = ((np.arange(n * fine) + 0.5) / fine - n / 2 for n in (rows, columns, columns))
    places = c, -r[:, None], z[:, None, None]
    inside = (
        sum(
            ((at - mid) / radius) ** 2
            for at, mid, radius in zip(places, centre, radii, strict=True)
        )
        < 1
    )
    return inside.reshape(rows, fine, columns, fine, columns, fine).mean(axis=(1, 3, 5))


def _parts(columns):
    unit, tall = columns / 2, 1e6
    return [
        (2.0, (0, 0, 0), (0.7 * unit, 0.8 * unit, tall)),
        (1.5, (0.25 * unit, 0.2 * unit, 1), (0.2 * unit, 0.3 * unit, 0.6 * unit)),
        (-1.2, (-0.3 * unit, -0.2 * unit, -2), (0.15 * unit, 0.15 * unit, 0.3 * unit)),
    ]


def subject(rows, columns):
    """A cylinder with two ellipsoids in it, whose line integrals reach about 2."""
    return (
        sum(value * ellipsoid(rows, columns, *shape) for value, *shape in _parts(columns)) / columns
    )


def scan(angles, columns, rows=1, photons=None, **geometry):
    """The `subject`'s line integrals, and with `photons` its counts."""
    lines = rays(angles, columns, rows, **geometry)
    y = sum(value * chords(lines, *shape) for value, *shape in _parts(columns)) / columns
    return y if photons is None else np.random.default_rng(0).poisson(photons * np.exp(-y))


def turn(count, span=np.pi):
    return np.linspace(0, span, count, endpoint=False)
