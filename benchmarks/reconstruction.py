"""CT reconstruction beside filtered backprojection, OS-SQS, ASTRA's SIRT and svmbir.

The peers are run if they are installed: pip install astra-toolbox svmbir. The data is projected
from a phantom of twice the resolution, so that no method's own projector made it.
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
from common import parser, psnr, race, rmsd, table

from napari_gcd import ConeBeam, ParallelBeam, project, reconstruct
from napari_gcd.kernels import cpu
from napari_gcd.kernels.cpu import threads
from napari_gcd.reconstruction import run, strength
from napari_gcd.reconstruction.api import settings_for
from napari_gcd.reconstruction.scan import Scan

SIDE, VIEWS, PHOTONS, DENSEST = 256, 180, 1e4, 4.0
DISTANCES = 1e-2, 1e-3, 1e-4
MOST_PASSES = 80


def measured(fine: np.ndarray, geometry: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth at half the resolution of `fine`, its line integrals, and their counts."""
    exact = skimage.transform.downscale_local_mean(project(fine, geometry), (1, 2)) / 2
    scale = DENSEST / exact.max()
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
    reconstruction = run.Reconstruction(scan, settings.replace(tol=0))
    while True:
        reconstruction.step()
        yield reconstruction.image()


def os_sqs(scan: Scan, settings: Any, subsets: int) -> Iterator[np.ndarray]:
    """Ordered subsets of separable quadratic surrogates with Nesterov's momentum, the thesis's
    baseline. The subsets take turns in bit-reversed order."""
    y, w, beta, delta = scan.y, scan.weights, settings.beta, settings.delta
    whole = cpu.Projector(scan.beam, y.dtype)
    parts = [
        cpu.Projector(scan.beam._replace(angles=scan.beam.angles[n::subsets]), y.dtype)
        for n in range(subsets)
    ]
    x = extrapolated = scan.filtered_backprojection(cpu).clip(0)[:, 0]
    moves = [
        (move, 1 / np.hypot(*move)) for move in itertools.product((-1, 0, 1), repeat=2) if any(move)
    ]
    diagonal = whole.adjoint(w * whole.forward(np.ones_like(x)))[:, 0] + 4 * beta * sum(
        c for _, c in moves
    )
    order, t = sorted(range(subsets), key=lambda n: f"{n:08b}"[::-1]), 1.0
    while True:
        for n in order:
            residual = w[n::subsets] * (parts[n].forward(extrapolated) - y[n::subsets])
            gradient, padded = (
                subsets * parts[n].adjoint(residual)[:, 0],
                np.pad(extrapolated, 1, constant_values=np.nan),
            )
            for (a, b), coupling in moves:
                differences = np.nan_to_num(extrapolated - padded[1 + a :, 1 + b :][:SIDE, :SIDE])
                gradient += 2 * beta * coupling * differences.clip(-delta, delta)
            before, x = x, (extrapolated - gradient / diagonal).clip(0).astype(y.dtype)
            last, t = t, (1 + (1 + 4 * t * t) ** 0.5) / 2
            extrapolated = x + (last - 1) / t * (x - before)
        yield x


def convergence(scan: Scan, device: str) -> Iterator[tuple[Any, ...]]:
    settings = strength.choose(scan, settings_for(scan, {"neighbors": 8, "device": device}))
    best = run.Reconstruction(
        scan, settings.replace(tol=0, max_iterations=300, device="cpu")
    ).finish()
    methods = {f"OS-SQS, {n} subsets": os_sqs(scan.loaded(), settings, n) for n in (12, 6)}
    for name, iterates in ({"ADU": adu(scan, settings.replace(device="cpu"))} | methods).items():
        errors = np.array(
            [rmsd(x, best) / best.max() for x in itertools.islice(iterates, MOST_PASSES)]
        )
        reached = (np.flatnonzero(errors < distance) for distance in DISTANCES)
        yield name, *(passes[0] + 1 if passes.size else f"over {MOST_PASSES}" for passes in reached)


def sirt(y: np.ndarray, angles: np.ndarray) -> np.ndarray:
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, SIDE, angles)
    projector = astra.create_projector("linear", rays, astra.create_vol_geom(SIDE, SIDE))
    return astra.create_reconstruction("SIRT", projector, y, 300, use_minc="yes", minc=0)[1]


def by_svmbir(y: np.ndarray, angles: np.ndarray, cache: str) -> np.ndarray:
    import svmbir

    options = {"num_threads": threads.available(), "svmbir_lib_path": cache, "verbose": 0}
    return svmbir.recon(y[:, None], np.pi / 2 + angles, **options)[0]


def quality(
    x: np.ndarray, y: np.ndarray, w: np.ndarray, geometry: Any, device: str
) -> Iterator[tuple[Any, ...]]:
    scan, options = Scan.of(y, geometry, w), {"weights": w, "device": device}
    chosen = strength.choose(scan, settings_for(scan, {"device": device}))

    def ours(factor: float, **more: Any) -> np.ndarray:
        return reconstruct(y, geometry, factor * chosen.beta, delta=chosen.delta, **options, **more)

    def row(name: str, call: Any, repeats: int = 3) -> tuple[Any, ...]:
        results: list[np.ndarray] = []
        seconds = race(lambda: results.append(call()), repeats=repeats)[0]
        return name, f"{seconds:.2f}", f"{max(psnr(each, x) for each in upright(results[-1])):.2f}"

    yield row("filtered backprojection", lambda: scan.loaded().filtered_backprojection(cpu)[:, 0])
    if importlib.util.find_spec("astra"):
        yield row("ASTRA's SIRT, 300 iterations", lambda: sirt(y, geometry.angles), 1)
    if importlib.util.find_spec("svmbir"):
        with tempfile.TemporaryDirectory() as cache, contextlib.redirect_stdout(None):
            peer = row(
                "svmbir's defaults, matrix cached", lambda: by_svmbir(y, geometry.angles, cache), 4
            )
        yield peer
        counts = (
            n for n in range(1, 30) if psnr(ours(1, tol=0, max_iterations=n), x) >= float(peer[2])
        )
        if passes := next(counts, 0):
            yield row(
                f"ADU to the same PSNR: {passes} passes",
                lambda: ours(1, tol=0, max_iterations=passes),
                7,
            )
    yield row("ADU at the automatic beta, given", lambda: ours(1))
    yield row("`reconstruct`, choosing it too", lambda: reconstruct(y, geometry, **options))
    factor = max(2 ** np.linspace(-1.5, 1.5, 7), key=lambda factor: psnr(ours(factor), x))
    yield row(f"ADU at the best beta, {factor:.2g} times that", lambda: ours(factor))


def upright(x: np.ndarray) -> list[np.ndarray]:
    """Peers have their own ideas of which way is up."""
    return [np.rot90(each, turns) for each in (x, x.T) for turns in range(4)]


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
        extra = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        seconds, voxels = (
            race(functools.partial(call, max_iterations=8), repeats=1)[0],
            rows * side**2,
        )
        each = 1e9 * seconds / (8 * voxels * views)
        yield (
            kind,
            f"{rows} x {side} x {side}, {views} views",
            f"{seconds:.1f}",
            f"{each:.2f}",
            f"{extra / 1e6:.0f}",
            f"{extra / 4 / voxels:.0f}",
        )


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    beam = ParallelBeam(np.linspace(0, np.pi, VIEWS, endpoint=False))
    truth, lines, photons = measured(phantom(2 * SIDE), beam)
    table(
        ["passes until within", "1%", "0.1%", "0.01%"],
        convergence(Scan.of(lines, beam, photons), device),
    )
    table(["method", "seconds", "PSNR, dB"], quality(truth, lines, photons, beam, device))
    table(
        ["beam", "size", "8 passes, s", "ns per voxel, view and pass", "MB", "in volumes"],
        volumes(device),
    )
