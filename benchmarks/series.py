"""Made series with a known truth, for the joint axis. Frames lie along the first axis.

Each has a peak of about 1, as the subjects have.
"""

from collections.abc import Callable

import numpy as np
import subjects
from scipy import ndimage
from subjects import Random

Maker = Callable[[int, int, Random], np.ndarray]
"""A function of the number of frames, a frame's side and a random generator."""
Place = tuple[int, int, int]


def scene(side: int, rng: Random) -> np.ndarray:
    """Return cells and fibres on a dim background."""
    shape = side, side
    return subjects.scaled(subjects.cells(shape, rng) + subjects.fibres(shape, rng), 0.05)


def still(frames: int, side: int, rng: Random) -> np.ndarray:
    return np.repeat(scene(side, rng)[None], frames, 0)


def drifting(pixels_per_frame: float) -> Maker:
    def make(frames: int, side: int, rng: Random) -> np.ndarray:
        return drift(scene(side, rng), frames, (0.6 * pixels_per_frame, 0.8 * pixels_per_frame))

    return make


def drift(image: np.ndarray, frames: int, velocity: tuple[float, ...]) -> np.ndarray:
    shifts = np.outer(np.arange(frames), velocity)
    return np.stack([ndimage.shift(image, shift, mode="mirror") for shift in shifts]).clip(0)


def unrelated(frames: int, side: int, rng: Random) -> np.ndarray:
    return np.stack([scene(side, rng) for _ in range(frames)])


def unrelated_textures(frames: int, side: int, rng: Random) -> np.ndarray:
    return np.stack([subjects.texture((side, side), rng) for _ in range(frames)])


def still_texture(frames: int, side: int, rng: Random) -> np.ndarray:
    return np.repeat(subjects.texture((side, side), rng, 1.0)[None], frames, 0)


def bleaching(frames: int, side: int, rng: Random) -> np.ndarray:
    return still(frames, side, rng) * np.geomspace(1, 0.2, frames)[:, None, None]


def flickering(frames: int, side: int, rng: Random) -> np.ndarray:
    return still(frames, side, rng) * rng.uniform(0.5, 1, frames)[:, None, None]


def add_spots(series: np.ndarray, places: list, height: float, width: float = 1.5) -> np.ndarray:
    """Return `series` with a Gaussian spot at each of the `places`: (frame, row, column)."""
    out, (rows, columns) = series.copy(), np.ogrid[: series.shape[1], : series.shape[2]]
    for t, row, column in places:
        out[t] += height * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))
    return out


def jiggling(frames: int, side: int, rng: Random) -> np.ndarray:
    """Return beads in Brownian motion."""
    count = side**2 // 300
    paths = rng.uniform(0, side, (count, 2)) + rng.normal(0, 0.7, (frames, count, 2)).cumsum(0)
    places = [(t, *place) for t in range(frames) for place in paths[t] % side]
    return add_spots(np.full((frames, side, side), 0.05), places, 0.8, 1.8)


def transients(frames: int, side: int, rng: Random) -> np.ndarray:
    """Return cells that light up at once and fade, as in calcium imaging."""
    series = 0.4 * still(frames, side, rng)
    for place in rng.uniform(0, side, (side**2 // 500, 2)):
        spikes = (rng.random(frames) < 0.03).astype(float)
        trace = np.convolve(spikes, 0.8 ** np.arange(frames))[:frames]
        series += trace[:, None, None] * add_spots(np.zeros((1, side, side)), [(0, *place)], 0.6, 3)
    return series


def spectrum(frames: int, side: int, rng: Random) -> np.ndarray:
    """Return three dyes, whose emission overlaps."""
    dyes = [make((side, side), rng) for make in (subjects.cells, subjects.fibres, subjects.beads)]
    emission = np.exp(-(((np.linspace(0, 1, frames)[:, None] - [0.25, 0.5, 0.75]) / 0.2) ** 2))
    return subjects.scaled(np.tensordot(emission, dyes, 1), 0.02)


def lifetimes(frames: int, side: int, rng: Random) -> np.ndarray:
    """Return the bins of a lifetime stack: cells that decay slowly, and fibres that do so fast."""
    dyes = [make((side, side), rng) + 0.05 for make in (subjects.cells, subjects.fibres)]
    decays = np.exp(-np.linspace(0, 1, frames)[:, None] / [0.3, 0.1])
    return subjects.scaled(np.tensordot(decays, dyes, 1))


def drifting_volume(frames: int, side: int, rng: Random) -> np.ndarray:
    shape = side // 4, side // 2, side // 2
    volume = subjects.scaled(subjects.cells(shape, rng) + subjects.fibres(shape, rng), 0.05)
    return drift(volume, frames, (0.03, 0.1, 0.1))


def brief_spots(frames: int, side: int, rng: Random) -> tuple[list[Place], list[Place]]:
    """Return the places of one-frame flashes, and those of a spot that moves 9 pixels a frame."""
    flashes = [
        (t, int(rng.integers(side // 3, side - 8)), int(rng.integers(8, side - 8)))
        for t in range(2, frames - 1, 3)
    ]
    return flashes, [(t, 10 + 3 * (t % 4), 8 + 9 * t % (side - 16)) for t in range(1, frames - 1)]


SERIES: dict[str, tuple[Maker, int]] = {
    "Still": (still, 24),
    "Still, two frames": (still, 2),
    "Still, dense texture": (still_texture, 16),
    "Drift of 0.1 pixel a frame": (drifting(0.1), 100),
    "Drift of 2 pixels a frame": (drifting(2), 24),
    "Bleaching to a fifth": (bleaching, 100),
    "Flicker of 50%": (flickering, 100),
    "Jiggling beads": (jiggling, 24),
    "Calcium transients": (transients, 100),
    "Unrelated frames": (unrelated, 12),
    "Unrelated textures": (unrelated_textures, 12),
    "Spectrum": (spectrum, 30),
    "Lifetime bins": (lifetimes, 32),
    "Slowly drifting volume": (drifting_volume, 12),
}
"""Each kind of series, with its number of frames."""
