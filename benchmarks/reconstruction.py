"""Measure CT reconstruction by alternating dual updates (ADU), beside other methods.

- Convergence: the passes over the data that ADU and ordered subsets of separable quadratic
  surrogates (OS-SQS) need to come near the minimiser.
- Quality: the time and PSNR of ADU, filtered backprojection, ASTRA's SIRT and svmbir.
- Volumes: the time and memory of ADU, with parallel and cone beams.

The first two use data projected from a phantom of twice the resolution, so that no method's own
projector made it. The peers run if they are installed: pip install astra-toolbox svmbir.
"""

import contextlib
import functools
import importlib.util
import itertools
import tempfile
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
import skimage.data
import skimage.transform
from common import best_times, parser, psnr, rmsd, table

from napari_gcd import ConeBeam, ParallelBeam, project, reconstruct
from napari_gcd.kernels import cpu
from napari_gcd.kernels.cpu import threads
from napari_gcd.reconstruction import run, strength
from napari_gcd.reconstruction.api import settings_for
from napari_gcd.reconstruction.scan import Scan

SIDE, VIEWS, PHOTONS, MAX_LINE_INTEGRAL = 256, 180, 1e4, 4.0
RELATIVE_DISTANCES = 1e-2, 1e-3, 1e-4
MAX_PASSES = 80


def simulate_scan(fine: np.ndarray, geometry: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the truth at half the resolution of `fine`, noisy line integrals, and counts."""
    exact = skimage.transform.downscale_local_mean(project(fine, geometry), (1, 2)) / 2
    scale = MAX_LINE_INTEGRAL / exact.max()
    counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-scale * exact)).astype(np.float32)
    return (
        scale * skimage.transform.downscale_local_mean(fine, 2),
        -np.log(counts / PHOTONS),
        counts,
    )


def phantom(side: int) -> np.ndarray:
    head = skimage.data.shepp_logan_phantom()
    return skimage.transform.resize(head, (side, side), anti_aliasing=True).astype(np.float32)


def adu(scan: Scan, settings: Any) -> Iterator[np.ndarray]:
    """Yield the image after each pass of napari-gcd's solver."""
    reconstruction = run.Reconstruction(scan, settings.replace(tol=0))
    while True:
        reconstruction.step()
        yield reconstruction.image()


def os_sqs(scan: Scan, settings: Any, subsets: int) -> Iterator[np.ndarray]:
    """Yield the image after each pass of OS-SQS with Nesterov's momentum, the thesis's baseline.

    The subsets take turns in bit-reversed order.
    """
    y, w, beta, delta = scan.y, scan.weights, settings.beta, settings.delta
    projector = cpu.Projector(scan.beam, y.dtype)
    subset_projectors = [
        cpu.Projector(scan.beam._replace(angles=scan.beam.angles[n::subsets]), y.dtype)
        for n in range(subsets)
    ]
    x = extrapolated = scan.filtered_backprojection(cpu).clip(0)[:, 0]
    neighbours = [
        (offset, 1 / np.hypot(*offset))
        for offset in itertools.product((-1, 0, 1), repeat=2)
        if any(offset)
    ]
    diagonal = projector.adjoint(w * projector.forward(np.ones_like(x)))[:, 0] + 4 * beta * sum(
        c for _, c in neighbours
    )
    order, t = sorted(range(subsets), key=lambda n: f"{n:08b}"[::-1]), 1.0
    while True:
        for n in order:
            residual = w[n::subsets] * (subset_projectors[n].forward(extrapolated) - y[n::subsets])
            gradient = subsets * subset_projectors[n].adjoint(residual)[:, 0]
            padded = np.pad(extrapolated, 1, constant_values=np.nan)
            for (a, b), coupling in neighbours:
                differences = np.nan_to_num(extrapolated - padded[1 + a :, 1 + b :][:SIDE, :SIDE])
                gradient += 2 * beta * coupling * differences.clip(-delta, delta)
            previous, x = x, (extrapolated - gradient / diagonal).clip(0).astype(y.dtype)
            previous_t, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
            extrapolated = x + (previous_t - 1) / t * (x - previous)
        yield x


def convergence(scan: Scan, device: str) -> Iterator[tuple[Any, ...]]:
    settings = strength.choose(scan, settings_for(scan, {"neighbors": 8, "device": device}))
    minimiser = run.Reconstruction(
        scan, settings.replace(tol=0, max_iterations=300, device="cpu")
    ).finish()
    methods = {f"OS-SQS, {n} subsets": os_sqs(scan.loaded(), settings, n) for n in (12, 6)}
    for name, iterates in ({"ADU": adu(scan, settings.replace(device="cpu"))} | methods).items():
        errors = np.array(
            [rmsd(x, minimiser) / minimiser.max() for x in itertools.islice(iterates, MAX_PASSES)]
        )
        reached = (np.flatnonzero(errors < distance) for distance in RELATIVE_DISTANCES)
        yield name, *(passes[0] + 1 if passes.size else f"over {MAX_PASSES}" for passes in reached)


def sirt(y: np.ndarray, angles: np.ndarray) -> np.ndarray:
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, SIDE, angles)
    projector = astra.create_projector("linear", rays, astra.create_vol_geom(SIDE, SIDE))
    return astra.create_reconstruction("SIRT", projector, y, 300, use_minc="yes", minc=0)[1]


def by_svmbir(y: np.ndarray, angles: np.ndarray, cache: str) -> np.ndarray:
    import svmbir

    options = {"num_threads": threads.available_threads(), "svmbir_lib_path": cache, "verbose": 0}
    return svmbir.recon(y[:, None], np.pi / 2 + angles, **options)[0]


def quality(
    x: np.ndarray, y: np.ndarray, w: np.ndarray, geometry: Any, device: str
) -> Iterator[tuple[Any, ...]]:
    scan, options = Scan.of(y, geometry, w), {"weights": w, "device": device}
    automatic = strength.choose(scan, settings_for(scan, {"device": device}))

    def run_adu(factor: float, **overrides: Any) -> np.ndarray:
        return reconstruct(
            y, geometry, factor * automatic.beta, delta=automatic.delta, **options, **overrides
        )

    def row(name: str, call: Any, repeats: int = 3) -> tuple[Any, ...]:
        results: list[np.ndarray] = []
        seconds = best_times(lambda: results.append(call()), repeats=repeats)[0]
        return (
            name,
            f"{seconds:.2f}",
            f"{max(psnr(oriented, x) for oriented in orientations(results[-1])):.2f}",
        )

    yield row("filtered backprojection", lambda: scan.loaded().filtered_backprojection(cpu)[:, 0])
    if importlib.util.find_spec("astra"):
        yield row("ASTRA's SIRT, 300 iterations", lambda: sirt(y, geometry.angles), 1)
    if importlib.util.find_spec("svmbir"):
        with tempfile.TemporaryDirectory() as cache, contextlib.redirect_stdout(None):
            svmbir_row = row(
                "svmbir's defaults, matrix cached", lambda: by_svmbir(y, geometry.angles, cache), 4
            )
        yield svmbir_row
        enough_passes = (
            n
            for n in range(1, 30)
            if psnr(run_adu(1, tol=0, max_iterations=n), x) >= float(svmbir_row[2])
        )
        if passes := next(enough_passes, 0):
            yield row(
                f"ADU to the same PSNR: {passes} passes",
                lambda: run_adu(1, tol=0, max_iterations=passes),
                7,
            )
    yield row("ADU at the automatic beta, given", lambda: run_adu(1))
    yield row("`reconstruct`, choosing it too", lambda: reconstruct(y, geometry, **options))
    factor = max(2 ** np.linspace(-1.5, 1.5, 7), key=lambda factor: psnr(run_adu(factor), x))
    yield row(f"ADU at the best beta, {factor:.2g} times that", lambda: run_adu(factor))


def orientations(x: np.ndarray) -> list[np.ndarray]:
    """Return all eight rotations and reflections of `x`, since peers orient images differently."""
    return [np.rot90(image, turns) for image in (x, x.T) for turns in range(4)]


def volumes(device: str) -> Iterator[tuple[Any, ...]]:
    for kind, (rows, side, views) in itertools.product(
        ("parallel", "cone"), ((24, 128, 90), (60, 256, 180))
    ):
        angles = np.linspace(0, np.pi * (1 if kind == "parallel" else 2), views, endpoint=False)
        geometry = ParallelBeam(angles) if kind == "parallel" else ConeBeam(angles, 4 * side, 0)
        profile = np.sqrt(np.clip(1 - np.linspace(-1.3, 1.3, rows, dtype=np.float32) ** 2, 0, 1))
        y = project(phantom(side) * profile[:, None, None] * 15 / side, geometry)
        w = np.random.default_rng(0).poisson(PHOTONS * np.exp(-y)).astype(np.float32)
        options = {"weights": w, "device": device, "tol": 0, "beta": 5e5, "delta": 3e-4}
        call = functools.partial(reconstruct, -np.log(w / PHOTONS), geometry, **options)
        tracemalloc.start()
        call(max_iterations=1)
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds = best_times(functools.partial(call, max_iterations=8), repeats=1)[0]
        voxels = rows * side**2
        ns_per_voxel_view = 1e9 * seconds / (8 * voxels * views)
        yield (
            kind,
            f"{rows} x {side} x {side}, {views} views",
            f"{seconds:.1f}",
            f"{ns_per_voxel_view:.2f}",
            f"{peak_bytes / 1e6:.0f}",
            f"{peak_bytes / 4 / voxels:.0f}",
        )


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    beam = ParallelBeam(np.linspace(0, np.pi, VIEWS, endpoint=False))
    truth, line_integrals, photons = simulate_scan(phantom(2 * SIDE), beam)
    table(
        ["passes until within", "1%", "0.1%", "0.01%"],
        convergence(Scan.of(line_integrals, beam, photons), device),
    )
    table(["method", "seconds", "PSNR, dB"], quality(truth, line_integrals, photons, beam, device))
    table(
        ["beam", "size", "8 passes, s", "ns per voxel, view and pass", "MB", "in volumes"],
        volumes(device),
    )
