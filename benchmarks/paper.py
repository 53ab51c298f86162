"""Repeat the two experiments of McGaffin and Fessler (2015), on this project's own images.

One is total variation on a photograph, and the other the q-generalised Gaussian (qgg) penalty on a
CT-like volume. For group coordinate descent (GCD) and for the paper's baselines, the
root-mean-square distance (RMSD) from the minimiser is measured after each iteration. The script
prints tables, and overwrites the plots benchmarks/images/paper-tv.png and paper-ct.png.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import baselines
import matplotlib.pyplot as plt
import numpy as np
from common import IMAGES, camera, noisy, parser, rmsd, table

from napari_gcd import denoise, iterate
from napari_gcd.samples import phantom

Curve = tuple[list[float], list[float] | None]
"""The RMSD after each iteration, and the seconds elapsed if the method is tuned for speed."""


def solver_curve(y: np.ndarray, minimiser: np.ndarray, iterations: int, **options: Any) -> Curve:
    """Return the convergence curve of napari-gcd with `options`, after a warm-up."""
    next(iterate(y, **options))
    points = [
        (rmsd(r.image, minimiser), r.seconds)
        for r in iterate(y, tol=0, max_iterations=iterations, **options)
    ]
    return [error for error, _ in points], [seconds for _, seconds in points]


def baseline_curve(iterates: Iterator[np.ndarray], minimiser: np.ndarray, iterations: int) -> Curve:
    return [rmsd(x, minimiser) for x in itertools.islice(iterates, iterations)], None


def total_variation(device: str, iterations: int = 100) -> dict[str, Curve]:
    y, bounds = noisy(camera((512, 512))), (0, 255)
    model = {
        "beta": 7,
        "potential": "tv",
        "neighbors": 8,
        "distance_weighting": False,
        "bounds": bounds,
        "device": device,
    }
    minimiser, curves = denoise(y.astype(float), tol=1e-4, **model), {}
    for momentum, inner in itertools.product((False, True), (1, 2, 4, 8)):
        options = {"solver": "gcd", "inner_iterations": inner, "momentum": momentum}
        curves[f"GCD({inner}){'-N' * momentum}"] = solver_curve(
            y, minimiser, iterations, **model, **options
        )
    curves["dual-N"] = solver_curve(y, minimiser, iterations, **model)
    for momentum in (False, True):
        iterates = baselines.sqs(y, 7, lambda t: 1 / np.maximum(abs(t), 2), bounds, momentum)
        curves[f"SQS{'-N' * momentum}"] = baseline_curve(iterates, minimiser, iterations)
    return curves | {
        "Chambolle-Pock": baseline_curve(
            baselines.chambolle_pock(y, 7, bounds), minimiser, iterations
        )
    }


def ct(device: str, iterations: int = 40) -> dict[str, Curve]:
    y, beta, delta, q = phantom()[0][16:48], 0.5, 10, 1.2
    model = {
        "beta": beta,
        "potential": "qgg",
        "delta": delta,
        "neighbors": 26,
        "distance_weighting": False,
        "device": device,
    }
    minimiser = denoise(y.astype(float), tol=1e-6, **model)

    def curvature(t: np.ndarray) -> np.ndarray:
        weight = 1 / (1 + abs(t / delta) ** (2 - q))
        return weight * (q / 2 + (1 - q / 2) * weight)

    curves = {
        f"GCD{'-N' * m}": solver_curve(y, minimiser, iterations, momentum=m, **model)
        for m in (False, True)
    }
    for m in (False, True):
        curves[f"SQS{'-N' * m}"] = baseline_curve(
            baselines.sqs(y, beta, curvature, (-np.inf, np.inf), m), minimiser, iterations
        )
    return curves | {
        "PCG": baseline_curve(baselines.pcg(y, beta, curvature), minimiser, iterations)
    }


def report(name: str, curves: dict[str, Curve], table_iterations: tuple[int, ...]) -> None:
    """Save a plot of the `curves`, and print their RMSD at `table_iterations`."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
    families = list(dict.fromkeys(label.removesuffix("-N") for label in curves))
    for label, (errors, seconds) in curves.items():
        style = {
            "color": f"C{families.index(label.removesuffix('-N'))}",
            "ls": "-" if label.endswith("-N") else "--",
        }
        left.semilogy(range(1, len(errors) + 1), errors, label=label, **style)
        if seconds:
            right.semilogy(seconds, errors, **style)
    left.set(xlabel="iteration", ylabel="RMSD from the minimiser", title="-N: with momentum")
    right.set(xlabel="seconds", title="tuned methods only")
    figure.legend(loc="outside right center")
    figure.savefig(IMAGES / f"paper-{name}.png", dpi=80)
    rows = (
        [label, *(f"{errors[n - 1]:.2g}" for n in table_iterations)]
        for label, (errors, _) in curves.items()
    )
    table([name, *map(str, table_iterations)], rows)


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    report("tv", total_variation(device), (10, 20, 100))
    report("ct", ct(device), (10, 20, 40))
