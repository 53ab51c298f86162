"""What the benchmarks share: timing, peak memory, images and tables."""

import argparse
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import skimage.data
import skimage.io

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the flag --device, which all benchmarks have."""
    argument_parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    argument_parser.add_argument("--device", default="cpu", help="cpu (default) or cuda")
    return argument_parser


def best_times(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """Return the shortest time of each function, in seconds.

    The functions take turns, so that a change in the machine's load affects all alike.
    """
    times = np.empty((repeats, len(functions)))
    for repeat, n in np.ndindex(times.shape):
        started = time.perf_counter()
        functions[n]()
        times[repeat, n] = time.perf_counter() - started
    return times.min(axis=0).tolist()


def extra_memory(function: Callable[[], Any]) -> int:
    """Return the peak rise in resident memory, in bytes, while `function` runs."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    result = function()  # noqa: F841 (held so that the last reading includes it)
    sizes.append(process.memory_info().rss)
    done.set()
    watcher.join()
    return max(sizes) - sizes[0]


def run_command(*arguments: Any) -> tuple[float, int]:
    """Run napari-gcd in a new process, and return its seconds and its peak resident bytes."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(
        [sys.executable, "-m", "napari_gcd", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    assert process.returncode == 0
    return time.perf_counter() - started, peak


def camera(shape: tuple[int, ...]) -> np.ndarray:
    """Return scikit-image's camera photograph, mirrored to fill `shape`.

    In 3D, the photograph drifts from slice to slice.
    """
    photo = skimage.data.camera().astype(np.float32)
    if len(shape) == 2:
        return np.pad(photo, [(0, max(0, n - 512)) for n in shape], "symmetric")[
            : shape[0], : shape[1]
        ]
    plane = camera((shape[1] + shape[0] + 100, shape[2] + shape[0] + 150))
    return np.stack(
        [plane[100 + z // 2 :, 150 + z // 3 :][: shape[1], : shape[2]] for z in range(shape[0])]
    )


def noisy(clean: np.ndarray, sigma: float = 20) -> np.ndarray:
    """Return `clean` plus Gaussian noise from a fixed seed."""
    y = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    y *= sigma
    y += clean
    return y


def read_image(path: Path) -> np.ndarray:
    return (np.load(path) if path.suffix == ".npy" else skimage.io.imread(path)).astype(np.float32)


def rmsd(a: np.ndarray, b: np.ndarray) -> float:
    """Return the root-mean-square difference (RMSD)."""
    return float(np.sqrt(np.mean(np.square(a - b), dtype=np.float64)))


def psnr(x: np.ndarray, clean: np.ndarray) -> float:
    """Return the peak signal-to-noise ratio (PSNR) in dB, with the range of `clean` as the peak."""
    return float(20 * np.log10(np.ptp(clean) / rmsd(x, clean)))


def fewest_iterations(is_enough: Callable[[int], bool], limit: int = 20_000) -> int:
    """Return the smallest number of iterations for which `is_enough` holds, to within 3%."""
    lo, hi = 0, 1
    while not is_enough(hi):
        lo, hi = hi, 2 * hi
        if hi > limit:
            raise RuntimeError("the target is out of reach")
    while hi - lo > max(1, hi // 32):
        middle = (lo + hi) // 2
        lo, hi = (lo, middle) if is_enough(middle) else (middle, hi)
    return hi


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
