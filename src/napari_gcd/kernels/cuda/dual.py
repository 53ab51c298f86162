"""The dual variables on a GPU: plain images, one for each direction. The kernels are in dual.cu."""

from collections.abc import Sequence
from typing import Any

import cupy

from napari_gcd.kernels.cuda.launch import (
    Launch,
    Variant,
    launch,
    optional,
    over_rows,
    problem_arguments,
    row_colours,
    summed,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem


class Duals:
    _cells: Launch

    def __init__(
        self,
        problem: Problem,
        momentum: bool,
        anchor: Array | None,
        floor: float,
        damping: float,
        earlier: "Duals | None",
    ) -> None:
        y = problem.y
        self._problem, self._variant = problem, Variant.for_problem("dual", problem)
        self._arguments = problem_arguments(problem)
        self._floor = float(floor)
        self._anchor = None if anchor is None else anchor.copy()
        if earlier is None:
            self._x = cupy.empty_like(y)
            self._v = cupy.zeros((max(1, len(problem.stencil.offsets)), *y.shape), dtype=y.dtype)
        else:
            self._x, self._v, earlier._extrapolated = earlier._x, earlier._v, None
            del earlier._cells  # it holds the earlier lead too
        self._extrapolated: Array = self._v.copy() if momentum else self._v
        self._colours = row_colours(y.shape)
        arguments = *self._state(), *optional(self._anchor, self._x), float(damping)
        self._cells = over_rows(
            self._variant, "dual_cells", y.shape, len(self._colours), 1, *arguments
        )

    @staticmethod
    def padding(shape: tuple[int, int, int]) -> float:
        return 1.0

    def sweep(self, momenta: Sequence[float]) -> None:
        for momentum in map(float, momenta):
            for colour in self._colours:
                self._cells(colour, momentum)

    def restart(self) -> None:
        if self._extrapolated is not self._v:
            cupy.copyto(self._extrapolated, self._v)

    def move_anchor(self) -> None:
        self.image(self._anchor)

    def image(self, out: Array) -> None:
        launch(self._variant, "dual_image", out.shape, *self._arguments, self._x, out)

    def gap(self) -> float:
        return summed(self._variant, "dual_gap", self._x.shape, *self._state())

    def _state(self) -> tuple[Any, ...]:
        """What DUAL_PARAMETERS takes."""
        return (
            *self._arguments,
            self._x,
            self._v,
            self._extrapolated,
            self._floor,
            self._problem.isotropic,
            self._problem.bounds_active,
        )
