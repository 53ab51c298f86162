"""Time total variation denoising beside prox_tv and scikit-image, at equal accuracy.

Each method is given the fewest iterations that reach the same root-mean-square distance (RMSD) from
the minimiser, and its whole call is timed. A second table gives the time and peak memory of
`denoise` on large images. The noise has sigma 20, and beta is 7.

prox_tv is needed: pip install prox_tv, after installing LAPACKE (Debian: liblapacke-dev).
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import prox_tv
from common import best_times, camera, extra_memory, fewest_iterations, noisy, parser, rmsd, table
from skimage.restoration import denoise_tv_chambolle

from napari_gcd import denoise, iterate

BETA = 7


def tv1_2d(y: np.ndarray, n: int) -> np.ndarray:
    return prox_tv.tv1_2d(y, 2 * BETA, n_threads=2, max_iters=n)


def tvgen(y: np.ndarray, n: int) -> np.ndarray:
    return prox_tv.tvgen(y, [2 * BETA] * 3, [1, 2, 3], [1, 1, 1], n_threads=2, max_iters=n)


def chambolle(y: np.ndarray, n: int) -> np.ndarray:
    return denoise_tv_chambolle(y, 2 * BETA, eps=0, max_num_iter=n)


def call_to_reach(
    y: np.ndarray, potential: str, target: float, device: str
) -> tuple[Callable[[], Any], int, np.ndarray]:
    """Return a call of `denoise` that just reaches `target`, its sweeps, and the minimiser."""
    options = {"potential": potential, "device": device, "tol": 0}
    minimiser = denoise(y, BETA, max_iterations=2000 if y.size < 2**20 else 300, **options)
    n = next(r.iteration for r in iterate(y, BETA, **options) if rmsd(r.image, minimiser) <= target)
    return lambda: denoise(y, BETA, max_iterations=n, **options), n, minimiser


def comparison_row(
    potential: str, shape: tuple[int, ...], target: float, peer: Any, device: str
) -> tuple[Any, ...]:
    y = noisy(camera(shape))
    call, sweeps, minimiser = call_to_reach(y, potential, target, device)
    # Give each peer the type and memory order that suit it best.
    peer_input = y if peer is chambolle else np.asfortranarray(y, np.float64)
    n = fewest_iterations(lambda n: rmsd(peer(peer_input, n), minimiser) <= target)
    calls = [call, lambda: denoise(y, BETA, potential=potential, device=device)]
    times = best_times(lambda: peer(peer_input, n), *calls * 4, repeats=4)
    peer_seconds, matched_seconds, default_seconds = times[0], min(times[1::2]), min(times[2::2])
    return (
        f"{potential}, {' x '.join(map(str, shape))}",
        target,
        f"{peer.__name__}: {1e3 * peer_seconds:.0f} ms ({n})",
        f"{1e3 * matched_seconds:.1f} ms ({sweeps})",
        f"**{peer_seconds / matched_seconds:.0f}x**",
        f"{1e3 * default_seconds:.1f} ms, RMSD {rmsd(calls[1](), minimiser):.3f}",
    )


def large_image_rows(device: str) -> Iterator[tuple[Any, ...]]:
    for shape, target in (((4096, 4096), 0.1), ((256, 256, 256), 0.5)):
        y = noisy(camera(shape))
        for potential in ("tv", "tv-iso"):
            call, sweeps, _ = call_to_reach(y, potential, target, device)
            seconds, extra_bytes = best_times(call, repeats=3)[0], extra_memory(call)
            name = f"{potential}, {' x '.join(map(str, shape))}"
            yield (
                name,
                target,
                f"{seconds:.2f} s ({sweeps})",
                f"{(y.nbytes + extra_bytes) / 1e6:.0f} MB",
                f"{1 + extra_bytes / y.nbytes:.1f}",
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
    table(header, (comparison_row(*case, device) for case in cases))
    table(
        ["problem", "RMSD", "time (sweeps)", "peak memory", "in images"], large_image_rows(device)
    )
