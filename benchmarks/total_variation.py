"""Whole calls, timed to the same RMSD from the minimiser as a peer. Noise sigma 20, beta 7.

prox_tv is needed: pip install prox_tv, after installing LAPACKE (Debian: liblapacke-dev).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import prox_tv
from common import camera, extra_memory, fewest, noisy, parser, race, rmsd, table
from skimage.restoration import denoise_tv_chambolle

from napari_gcd import denoise, iterate

BETA = 7


def tv1_2d(y: np.ndarray, n: int) -> np.ndarray:
    return prox_tv.tv1_2d(y, 2 * BETA, n_threads=2, max_iters=n)


def tvgen(y: np.ndarray, n: int) -> np.ndarray:
    return prox_tv.tvgen(y, [2 * BETA] * 3, [1, 2, 3], [1, 1, 1], n_threads=2, max_iters=n)


def chambolle(y: np.ndarray, n: int) -> np.ndarray:
    return denoise_tv_chambolle(y, 2 * BETA, eps=0, max_num_iter=n)


def ours(
    y: np.ndarray, potential: str, target: float, device: str
) -> tuple[Callable[[], Any], int, np.ndarray]:
    """The call that reaches `target`, its number of sweeps, and the minimiser."""
    options = {"potential": potential, "device": device, "tol": 0}
    best = denoise(y, BETA, max_iterations=2000 if y.size < 2**20 else 300, **options)
    n = next(r.iteration for r in iterate(y, BETA, **options) if rmsd(r.image, best) <= target)
    return lambda: denoise(y, BETA, max_iterations=n, **options), n, best


def against(
    potential: str, shape: tuple[int, ...], target: float, peer: Any, device: str
) -> tuple[Any, ...]:
    y = noisy(camera(shape))
    call, sweeps, best = ours(y, potential, target, device)
    theirs = y if peer is chambolle else np.asfortranarray(y, np.float64)  # as each likes it best
    n = fewest(lambda n: rmsd(peer(theirs, n), best) <= target)
    calls = [call, lambda: denoise(y, BETA, potential=potential, device=device)]
    times = race(lambda: peer(theirs, n), *calls * 4, repeats=4)
    slow, fast, default = times[0], min(times[1::2]), min(times[2::2])
    return (
        f"{potential}, {' x '.join(map(str, shape))}",
        target,
        f"{peer.__name__}: {1e3 * slow:.0f} ms ({n})",
        f"{1e3 * fast:.1f} ms ({sweeps})",
        f"**{slow / fast:.0f}x**",
        f"{1e3 * default:.1f} ms, RMSD {rmsd(calls[1](), best):.3f}",
    )


def large(device: str) -> Iterator[tuple[Any, ...]]:
    for shape, target in (((4096, 4096), 0.1), ((256, 256, 256), 0.5)):
        y = noisy(camera(shape))
        for potential in ("tv", "tv-iso"):
            call, sweeps, _ = ours(y, potential, target, device)
            seconds, extra = race(call, repeats=3)[0], extra_memory(call)
            name = f"{potential}, {' x '.join(map(str, shape))}"
            yield (
                name,
                target,
                f"{seconds:.2f} s ({sweeps})",
                f"{(y.nbytes + extra) / 1e6:.0f} MB",
                f"{1 + extra / y.nbytes:.1f}",
            )


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    cases = [
        ("tv", (512, 512), 0.1, tv1_2d),
        ("tv", (48, 128, 128), 0.5, tvgen),
        ("tv-iso", (512, 512), 0.1, chambolle),
    ]
    header = [
        "problem",
        "RMSD",
        "peer (iterations)",
        "ours (sweeps)",
        "ratio",
        "ours, default stop",
    ]
    table(header, (against(*case, device) for case in cases))
    table(["problem", "RMSD", "time (sweeps)", "peak memory", "in images"], large(device))
