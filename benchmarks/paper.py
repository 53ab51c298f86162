"""The two experiments of McGaffin and Fessler (2015), on images that come with this project."""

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
"""The RMSD after each iteration, and the seconds if the method is tuned."""


def ours(y: np.ndarray, best: np.ndarray, count: int, **options: Any) -> Curve:
    next(iterate(y, **options))
    found = [
        (rmsd(r.image, best), r.seconds) for r in iterate(y, tol=0, max_iterations=count, **options)
    ]
    return [error for error, _ in found], [seconds for _, seconds in found]


def theirs(iterates: Iterator[np.ndarray], best: np.ndarray, count: int) -> Curve:
    return [rmsd(x, best) for x in itertools.islice(iterates, count)], None


def total_variation(device: str, count: int = 100) -> dict[str, Curve]:
    y, bounds = noisy(camera((512, 512))), (0, 255)
    model = {
        "beta": 7,
        "potential": "tv",
        "neighbors": 8,
        "distance_weighting": False,
        "bounds": bounds,
        "device": device,
    }
    best, curves = denoise(y.astype(float), tol=1e-4, **model), {}
    for momentum, inner in itertools.product((False, True), (1, 2, 4, 8)):
        options = {"solver": "gcd", "inner_iterations": inner, "momentum": momentum}
        curves[f"GCD({inner}){'-N' * momentum}"] = ours(y, best, count, **model, **options)
    curves["dual-N"] = ours(y, best, count, **model)
    for momentum in (False, True):
        iterates = baselines.sqs(y, 7, lambda t: 1 / np.maximum(abs(t), 2), bounds, momentum)
        curves[f"SQS{'-N' * momentum}"] = theirs(iterates, best, count)
    return curves | {"Chambolle-Pock": theirs(baselines.chambolle_pock(y, 7, bounds), best, count)}


def ct(device: str, count: int = 40) -> dict[str, Curve]:
    y, beta, delta, q = phantom()[0][16:48], 0.5, 10, 1.2
    model = {
        "beta": beta,
        "potential": "qgg",
        "delta": delta,
        "neighbors": 26,
        "distance_weighting": False,
        "device": device,
    }
    best = denoise(y.astype(float), tol=1e-6, **model)

    def curvature(t: np.ndarray) -> np.ndarray:
        share = 1 / (1 + abs(t / delta) ** (2 - q))
        return share * (q / 2 + (1 - q / 2) * share)

    curves = {f"GCD{'-N' * m}": ours(y, best, count, momentum=m, **model) for m in (False, True)}
    for m in (False, True):
        curves[f"SQS{'-N' * m}"] = theirs(
            baselines.sqs(y, beta, curvature, (-np.inf, np.inf), m), best, count
        )
    return curves | {"PCG": theirs(baselines.pcg(y, beta, curvature), best, count)}


def report(name: str, curves: dict[str, Curve], marks: tuple[int, ...]) -> None:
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
        [label, *(f"{errors[n - 1]:.2g}" for n in marks)] for label, (errors, _) in curves.items()
    )
    table([name, *map(str, marks)], rows)


if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    report("tv", total_variation(device), (10, 20, 100))
    report("ct", ct(device), (10, 20, 40))
