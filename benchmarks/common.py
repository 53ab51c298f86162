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
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    made.add_argument("--device", default="cpu", help="cpu (default) or cuda")
    return made


def race(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """The least time of each function. They take turns, so that all see the same machine."""
    times = np.empty((repeats, len(functions)))
    for repeat, n in np.ndindex(times.shape):
        started = time.perf_counter()
        functions[n]()
        times[repeat, n] = time.perf_counter() - started
    return times.min(axis=0).tolist()


def extra_memory(function: Callable[[], Any]) -> int:
    """By how many bytes the resident memory rises at most while `function` runs."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    kept = function()  # noqa: F841
    sizes.append(process.memory_info().rss)
    done.set()
    watcher.join()
    return max(sizes) - sizes[0]


def command(*arguments: Any) -> tuple[float, int]:
    """The seconds and the peak resident bytes of a napari-gcd command."""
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
    """scikit-image's photograph, mirrored to fill `shape`. In 3D it drifts from slice to slice."""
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
    y = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
    y *= sigma
    y += clean
    return y


def read(path: Path) -> np.ndarray:
    return (np.load(path) if path.suffix == ".npy" else skimage.io.imread(path)).astype(np.float32)


def rmsd(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(a - b), dtype=np.float64)))


def psnr(x: np.ndarray, clean: np.ndarray) -> float:
    return float(20 * np.log10(np.ptp(clean) / rmsd(x, clean)))


def fewest(good: Callable[[int], bool], most: int = 20_000) -> int:
    """The least number of iterations that is `good`, to within 3%."""
    lo, hi = 0, 1
    while not good(hi):
        lo, hi = hi, 2 * hi
        if hi > most:
            raise RuntimeError("the target is out of reach")
    while hi - lo > max(1, hi // 32):
        middle = (lo + hi) // 2
        lo, hi = (lo, middle) if good(middle) else (middle, hi)
    return hi


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row as soon as it is measured."""
    for row in (header, ["---"] * len(header)):
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()
