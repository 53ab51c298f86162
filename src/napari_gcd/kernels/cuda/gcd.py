"""Launching gcd.cu."""

from collections.abc import Iterator, Sequence
from typing import Any

from napari_gcd.kernels.cuda.launch import (
    Launch,
    Variant,
    once_for_each,
    over_rows,
    problem_arguments,
    row_colours,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem

Visit = tuple[int, float]
"""A colour of rows, and the relaxation for it."""


def gcd_sweeps(
    problem: Problem,
    x: Array,
    inner: int,
    relaxations: Sequence[float],
    group: tuple[int, ...] | None = None,
) -> None:
    colours = [2 * group[0] + group[1]] if group else row_colours(x.shape)
    visits = [(colour, float(factor)) for factor in relaxations for colour in colours]
    options = x, inner, *((group[2],) * 2 if group else (0, 1))
    alone, together, diagonals = _launches(problem)
    for one, other in _paired(visits, diagonals):
        (together if other else alone)(*options, *one, *(other or one))


@once_for_each
def _launches(problem: Problem) -> tuple[Launch, Launch, bool]:
    variant, shape = Variant.for_problem("gcd", problem), problem.y.shape
    alone, together = (
        over_rows(variant, "gcd_rows", shape, 1, colours, *problem_arguments(problem))
        for colours in (1, 2)
    )
    return alone, together, variant.diagonals


def _paired(visits: list[Visit], diagonals: bool) -> Iterator[tuple[Any, Visit | None]]:
    """Without diagonals, rows that differ in both parities are no neighbours. Two launches then
    make a sweep, of which one also ends the sweep before."""
    while visits:
        one = visits.pop(0)
        apart = visits and not diagonals and one[0] + visits[0][0] == 3
        yield one, visits.pop(0) if apart else None
