"""Launchers for gcd.cu: group coordinate descent."""

from collections.abc import Iterator, Sequence
from typing import Any

from napari_gcd.kernels.cuda.launch import (
    Launch,
    Variant,
    cache_per_problem,
    prepare_row_launch,
    problem_arguments,
    row_colours,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem

Visit = tuple[int, float]
"""One update of all the rows of a colour, as (colour, relaxation)."""


def gcd_sweeps(
    problem: Problem,
    x: Array,
    inner: int,
    relaxations: Sequence[float],
    group: tuple[int, ...] | None = None,
) -> None:
    colours = [2 * group[0] + group[1]] if group else row_colours(x.shape)
    visits = [(colour, float(factor)) for factor in relaxations for colour in colours]
    arguments = x, inner, *((group[2],) * 2 if group else (0, 1))
    one_colour, two_colours, diagonals = _prepare_launches(problem)
    for first, second in _pair_visits(visits, diagonals):
        (two_colours if second else one_colour)(*arguments, *first, *(second or first))


@cache_per_problem
def _prepare_launches(problem: Problem) -> tuple[Launch, Launch, bool]:
    """Return the launches for one colour and for two, and whether the stencil has diagonals."""
    variant, shape = Variant.for_problem("gcd", problem), problem.y.shape
    one_colour, two_colours = (
        prepare_row_launch(variant, "gcd_rows", shape, 1, colours, *problem_arguments(problem))
        for colours in (1, 2)
    )
    return one_colour, two_colours, variant.diagonals


def _pair_visits(visits: list[Visit], diagonals: bool) -> Iterator[tuple[Any, Visit | None]]:
    """Empty `visits`, and yield each with the next if they can share a launch, or else with None.

    Without diagonals, rows that differ in both parities (their colours add up to 3) are not
    neighbours. A sweep then takes two launches, one of which also ends the previous sweep.
    """
    while visits:
        first = visits.pop(0)
        independent = visits and not diagonals and first[0] + visits[0][0] == 3
        yield first, visits.pop(0) if independent else None
