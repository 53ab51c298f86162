"""Launchers for fad.cu."""

from typing import Any

from napari_gcd.kernels.cuda.launch import Variant, launch, problem_arguments
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem


def fad_stars(problem: Problem, radius: float, lead: Array, v: Array, out: Array) -> None:
    _launch(problem, "fad_stars", float(radius), lead, v, out)


def fad_pixels(problem: Problem, gamma: float, v: Array, z: Array, lead: Array) -> None:
    _launch(problem, "fad_pixels", float(gamma), v, z, lead)


def _launch(problem: Problem, name: str, *arguments: Any) -> None:
    pairs = zip(problem.stencil.offsets.tolist(), problem.stencil.nearness.tolist(), strict=True)
    directions = [number for offset, nearness in pairs for number in (*offset, nearness)]
    directions = [*directions, 0, 0, 0, 0.0, 0, 0, 0, 0.0][:8]
    launch(
        Variant("fad", problem.y.dtype),
        name,
        problem.y.shape,
        *problem_arguments(problem),
        *directions,
        *arguments,
    )
