"""What a joint axis gains over each frame alone, what it keeps of brief events, and its time.

    python benchmarks/joint.py [--clean MOVIE...] [--noisy MOVIE...]

A clean movie is scaled to 30 photons at its peak, and gets shot noise and read noise. A noisy movie
keeps its own: its even frames are denoised, and scored against the mean of the odd frames beside
them, less that mean's own noise. The packages bm3d and bm4d are compared too, if they are
installed.
"""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import series
import skimage.data
import subjects
from common import best_times, parser, read_image, table
from scipy import ndimage

from napari_gcd import denoise

try:
    import bm3d
    import bm4d
except ImportError:
    bm3d = bm4d = None

PHOTONS, SIDE = (3, 30, 3000), 128
Error = Callable[[np.ndarray], float]


def squared_error(clean: np.ndarray) -> Error:
    return lambda x: float(np.mean(np.square(x - clean)))


def error_by_odd_frames(movie: np.ndarray) -> Error:
    """Return the squared error of a result for the even frames of `movie`."""
    before, after = movie[1:-2:2].astype(float), movie[3::2].astype(float)
    noise = np.mean(np.square(before - after)) / 4
    return lambda x: float(np.mean(np.square(x[1 : 1 + len(after)] - (before + after) / 2)) - noise)


def gain(error: Error, x: np.ndarray, other: np.ndarray) -> str:
    return f"{10 * np.log10(error(other) / error(x)):.2f}"


def alone(y: np.ndarray) -> np.ndarray:
    return denoise(y, axes=range(1, y.ndim))


def joined(y: np.ndarray) -> np.ndarray:
    return denoise(y, joint_axis=0)


def by_bm4d(y: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Return BM4D's result, with time as a third axis of space, and given the true sigma."""
    return bm4d.bm4d(y, float(np.std(y - clean)))


def made_series() -> Iterator[list[str]]:
    for name, (make, frames) in series.SERIES.items():
        cells = [f"{name}, {frames}"]
        for photons in PHOTONS:
            rng = np.random.default_rng(1)
            y, clean = subjects.camera(photons * make(frames, SIDE, rng), rng)
            cells.append(gain(squared_error(clean), joined(y), alone(y)))
        yield cells


def clean_movies(paths: list[Path]) -> Iterator[list[str]]:
    for path in paths:
        movie = read_image(path)
        lo, hi = np.quantile(movie, [0.001, 0.999])
        y, clean = subjects.camera(30 * (movie - lo).clip(0) / (hi - lo), np.random.default_rng(1))
        error, frames = squared_error(clean), alone(y)
        peer = gain(error, by_bm4d(y, clean), frames) if bm4d else ""
        yield [path.stem, gain(error, joined(y), frames), peer]


def noisy_movies(paths: list[Path]) -> Iterator[list[str]]:
    for path in paths:
        movie = read_image(path)
        y, error = movie[::2], error_by_odd_frames(movie)
        widths = itertools.product((0, 0.5, 1, 1.5, 2, 3, 4, 6, 9), np.arange(0, 2.1, 0.1))
        blurred = (ndimage.gaussian_filter(y, (t, *[s] * (y.ndim - 1))) for t, s in widths)
        best = min(blurred, key=error)
        yield [path.stem, gain(error, joined(y), best), gain(error, alone(y), best)]


def photographs() -> Iterator[list[str]]:
    for name, sigma in itertools.product(("astronaut", "coffee", "chelsea"), (15, 35)):
        clean = getattr(skimage.data, name)().astype(np.float32)
        y, error = (
            clean + np.random.default_rng(1).normal(0, sigma, clean.shape),
            squared_error(clean),
        )
        x = denoise(y, joint_axis=-1)
        peer = gain(error, x, 255 * bm3d.bm3d_rgb(y / 255, sigma / 255)) if bm3d else ""
        yield [f"{name}, sigma {sigma}", gain(error, x, denoise(y, channel_axis=-1)), peer]


def brief_events() -> Iterator[list[str]]:
    for frames, photons in itertools.product((8, 100), (15, 30, 100)):
        rng = np.random.default_rng(1)
        flashes, fast_spot = series.brief_spots(frames, SIDE, rng)
        light = series.add_spots(30 * series.still(frames, SIDE, rng), flashes + fast_spot, photons)
        y, clean = subjects.camera(light, rng)
        x, places = joined(y), flashes + fast_spot
        error = (x - clean) / (2 * photons)  # the camera has a gain of 2
        height = 1 + np.mean([error[place] for place in places])
        beside = np.mean([error[t + n, row, column] for t, row, column in places for n in (-1, 1)])
        gained = gain(squared_error(clean), x, alone(y))
        yield [f"{frames} frames, {photons} photons", f"{height:.0%}", f"{beside:.1%}", gained]


def lifetimes() -> Iterator[list[str]]:
    bins = np.arange(32)[:, None, None]
    for photons in (5, 15, 50):
        rng = np.random.default_rng(1)
        y, clean = subjects.counted(photons * series.lifetimes(32, SIDE, rng), rng)
        shift = np.subtract(*((bins * x).sum(0) / x.sum(0) for x in (joined(y), clean)))
        dim = clean.sum(0) < np.median(clean.sum(0))
        yield [f"{photons} photons", f"{shift[dim].mean():.2f}", f"{shift[~dim].mean():.2f}"]


def times() -> Iterator[list[str]]:
    cases: dict[str, tuple[Any, int, int]] = {
        "Calcium transients, 16 x 128 x 128": (series.transients, 16, 128),
        "Calcium transients, 100 x 256 x 256": (series.transients, 100, 256),
        "Jiggling beads, 40 x 256 x 256": (series.jiggling, 40, 256),
        "Drifting volume, 12 x 64 x 128 x 128": (series.drifting_volume, 12, 256),
    }
    for name, (make, frames, side) in cases.items():
        rng = np.random.default_rng(1)
        y, clean = subjects.camera(30 * make(frames, side, rng), rng)
        y = y.astype(np.float32)
        ours, frames_alone = best_times(
            functools.partial(joined, y), functools.partial(alone, y), repeats=3
        )
        peer = ""
        if bm4d and y.ndim == 3 and y.size < 2**22:
            peer = f"{best_times(functools.partial(by_bm4d, y, clean), repeats=1)[0] / ours:.0f}"
        yield [name, f"{ours:.1f}", f"{ours / frames_alone:.2f}", peer]


def main() -> None:
    arguments = parser(__doc__)
    for flag in ("--clean", "--noisy"):
        arguments.add_argument(flag, nargs="*", type=Path, default=[], metavar="MOVIE")
    paths = arguments.parse_args()
    warnings.simplefilter("ignore")
    table(["dB over each frame alone", *(f"{n} photons" for n in PHOTONS)], made_series())
    table(["dB over each frame alone", "Ours", "BM4D"], clean_movies(paths.clean))
    table(["dB over the best Gaussian", "Ours", "Each frame alone"], noisy_movies(paths.noisy))
    table(["Photograph", "dB over each colour alone", "dB over colour BM3D"], photographs())
    table(["Brief spots", "Height kept", "In the next frames", "dB over alone"], brief_events())
    table(["Shift of the arrival time, in bins", "Dim half", "Bright half"], lifetimes())
    table(["Series", "Seconds", "Over each frame alone", "BM4D over ours"], times())


if __name__ == "__main__":
    main()
