"""Launchers for measures.cu."""

from napari_gcd.kernels.cuda.launch import Variant, problem_arguments, summed
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem


def cost(problem: Problem, x: Array, blurred: Array | None = None) -> float:
    arguments = *problem_arguments(problem), x, x if blurred is None else blurred, problem.isotropic
    return summed(Variant.for_problem("measures", problem), "cost", x.shape, *arguments)


def gradient_gap(problem: Problem, x: Array) -> float:
    variant = Variant.for_problem("measures", problem)
    return summed(variant, "gradient_gap", x.shape, *problem_arguments(problem), x)
