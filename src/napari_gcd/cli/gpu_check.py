"""``napari-gcd check-gpu``: whether a GPU gives the CPU's results, and how fast it is."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_gcd.api import denoise
from napari_gcd.engine import prepare
from napari_gcd.kernels import devices
from napari_gcd.kernels.devices import Device
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline

# The shapes of the volumes on which results are compared, and on which kernels are timed.
_COMPARED_SHAPE, _TIMED_SHAPE = (17, 45, 70), (128, 512, 512)
_SWEEPS, _REPEATS = 8, 3
_SIGMA = 10.0
_MAX_DIFFERENCE = 1e-3 * _SIGMA  # rounding alone stays a hundred times below this
_COMMON_OPTIONS: dict[str, Any] = {"beta": 2.0, "delta": 5.0, "data_delta": 10.0, "tol": 0}
_TIMED_CASES: dict[str, tuple[dict[str, Any], int]] = {
    "huber": ({}, 16),
    "qgg, 26 neighbours": ({"potential": "qgg", "neighbors": 26}, 16),
    "tv": ({"potential": "tv"}, 52),
    "tv-iso": ({"potential": "tv-iso"}, 52),
}
"""For each case: its options, and the fewest bytes per voxel that a sweep must read and write."""
_UNTIMED_CASES: dict[str, dict[str, Any]] = {
    "tv by gcd": {"potential": "tv", "solver": "gcd", "momentum": False},
    "tv-iso by fad": {"potential": "tv-iso", "solver": "fad", "axes": (1, 2)},
    "deblurring": {"psf": 1.0, "solver": "gcd"},
    "deconvolution": {"psf": 1.0, "refine": True},
    "l1 fit": {"data_fit": "l1", "beta": 0.1, "max_iterations": 1},
    "second stage": {"refine": True},
    "joint axis": {"refine": True, "joint_axis": 0},
}
"""The options of further cases, whose results are compared but which are not timed."""


def run(arguments: argparse.Namespace) -> int:
    try:
        gpu = devices.select(Settings(device=arguments.device).device)
    except (devices.DeviceError, ValueError) as error:
        print(f"napari-gcd: {error}", file=sys.stderr)
        return 1
    cpu = devices.select("cpu")
    print(f"{gpu}, beside the {cpu}.\n\nLargest difference, with noise of {_SIGMA:g}:")
    any_wrong = False
    for name, difference in _differences(gpu):
        print(f"  {name:24}{difference:10.1e}  {'ok' if difference < _MAX_DIFFERENCE else 'WRONG'}")
        any_wrong |= not difference < _MAX_DIFFERENCE
    if not any_wrong:
        _show_speeds(gpu, cpu)
    return int(any_wrong)


def _noisy_step(shape: tuple[int, ...]) -> np.ndarray:
    y = _SIGMA * np.random.default_rng(0).standard_normal(shape, np.float32)
    y[..., shape[-1] // 2 :] += 10 * _SIGMA
    return y


def _differences(gpu: Device) -> Iterator[tuple[str, float]]:
    """Yield each case's name, and the largest difference between its CPU and GPU results."""
    y = _noisy_step(_COMPARED_SHAPE)
    for name, options in (
        {name: case[0] for name, case in _TIMED_CASES.items()} | _UNTIMED_CASES
    ).items():
        options = _COMMON_OPTIONS | {"max_iterations": _SWEEPS, "device": "cpu"} | options
        settings = Pipeline(y, Settings.of(options)).choose().job.settings
        on_cpu, on_gpu = (
            Pipeline(y, settings.replace(device=d)).run()[0] for d in ("cpu", gpu.name)
        )
        yield name, float(np.abs(on_cpu - on_gpu).max())


def _best_seconds(device: Device, work: Callable[[], Any]) -> float:
    """Return the shortest time of a few runs of `work`, since the first may have to compile."""
    times = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        with device.active():
            work()
        times.append(time.perf_counter() - started)
    return min(times)


def _kernel_seconds(y: np.ndarray, device: Device, options: dict[str, Any]) -> list[float]:
    """Return the seconds that one sweep, the cost and the duality gap each take."""
    plan = Pipeline(y, Settings(**_COMMON_OPTIONS | options)).plan(device.name)
    kernels = device.kernels
    with device.active():
        problem = prepare.LoadedPart(plan.job, next(plan.job.layout.parts())).problem(kernels)
        x = prepare.initial_iterate(problem, None, kernels)
        solver = plan.method(problem, kernels, plan.job.settings, x, None)
    sweep = _best_seconds(device, lambda: solver.advance(_SWEEPS)) / _SWEEPS
    cost = _best_seconds(device, lambda: solver.cost_of(x))

    def gap() -> None:
        solver.cached.clear()
        solver.gap()

    return [sweep, cost, _best_seconds(device, gap)]


def _show_speeds(gpu: Device, cpu: Device) -> None:
    """Print each kernel's time on both devices, and the fraction of GPU bandwidth it reaches."""
    y = _noisy_step(_TIMED_SHAPE)
    with gpu.active():
        source, target = (gpu.kernels.put(y, y.dtype) for _ in range(2))
    bandwidth = 2 * y.nbytes / _best_seconds(gpu, lambda: gpu.kernels.xp.copyto(target, source))
    print(
        f"\nA copy of {y.shape} moves {bandwidth / 1e9:.0f} GB/s. A kernel's share of that counts"
    )
    print("only the bytes that it could not do without.")
    print(f"  {'':28}{'GPU, ms':>10}{'share':>8}{'CPU, ms':>10}{'ratio':>8}")
    for name, (options, sweep_bytes) in _TIMED_CASES.items():
        # The cost reads x and y. The gap of the dual method reads three dual variables too.
        bytes_per_voxel = {
            "sweep": sweep_bytes,
            "cost": 8,
            "gap": 20 if name.startswith("tv") else 8,
        }
        times = (_kernel_seconds(y, device, options) for device in (gpu, cpu))
        for (kernel, voxel_bytes), gpu_seconds, cpu_seconds in zip(
            bytes_per_voxel.items(), *times, strict=True
        ):
            fraction = voxel_bytes * y.size / gpu_seconds / bandwidth
            row = (
                f"{1e3 * gpu_seconds:10.2f}{fraction:8.0%}"
                f"{1e3 * cpu_seconds:10.1f}{cpu_seconds / gpu_seconds:8.1f}"
            )
            print(f"  {f'{name}: {kernel}':28}{row}")
    print(_compare_with_cucim(gpu, source))


def _compare_with_cucim(gpu: Device, y: Any) -> str:
    """Return a report of the time and accuracy of isotropic TV on the GPU, here and in cuCIM."""
    try:
        from cucim.skimage.restoration import denoise_tv_chambolle
    except ImportError:
        return "\ncuCIM is not installed, so it is not compared."
    options: dict[str, Any] = {
        "beta": _COMMON_OPTIONS["beta"],
        "potential": "tv-iso",
        "device": gpu.name,
    }
    calls = {
        "napari-gcd": lambda: denoise(y, **options),
        "cuCIM": lambda: denoise_tv_chambolle(y, weight=2 * options["beta"]),
    }
    minimiser, lines = denoise(y, tol=1e-3, **options), ["\ntv-iso, each to its own default stop:"]
    for name, call in calls.items():
        with gpu.active():
            distance = (float(((call() - minimiser) ** 2).sum()) / y.size) ** 0.5
        lines.append(
            f"  {name:12}{1e3 * _best_seconds(gpu, call):8.1f} ms, "
            f"{distance:.3f} from the minimiser"
        )
    return "\n".join(lines)
