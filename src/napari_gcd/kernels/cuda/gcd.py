"""Launchers for gcd.cu."""

import itertools

from napari_gcd.kernels.cuda.launch import Variant, launch, problem_arguments
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem


def gcd_sweep(problem: Problem, x: Array, inner: int, group: tuple[int, ...] | None = None) -> None:
    variant, arguments = Variant.for_problem("gcd", problem), problem_arguments(problem)
    for parities in [group] if group else itertools.product((0, 1), repeat=3):
        shape = tuple((size - p + 1) // 2 for size, p in zip(x.shape, parities, strict=True))
        launch(variant, "gcd_group", shape, *arguments, x, *parities, inner)
