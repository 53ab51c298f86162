"""The dual variables on a GPU: plain images, one for each direction. The kernels are in dual.cu."""

from collections.abc import Sequence
from typing import Any

import cupy

from napari_gcd.kernels.cuda.launch import (
    Launch,
    Variant,
    launch,
    launch_and_sum,
    optional_arguments,
    prepare_row_launch,
    problem_arguments,
    row_colours,
)
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem


class Duals:
    """The CUDA implementation of `napari_gcd.kernels.interface.Duals`."""

    _update_cells: Launch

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
        self._problem_arguments = problem_arguments(problem)
        self._floor = float(floor)
        self._anchor = None if anchor is None else anchor.copy()
        if earlier is None:
            self._x = cupy.empty_like(y)
            self._v = cupy.zeros((max(1, len(problem.stencil.offsets)), *y.shape), dtype=y.dtype)
        else:
            self._x, self._v, earlier._extrapolated = earlier._x, earlier._v, None
            del earlier._update_cells  # this launch would keep the old extrapolated v in memory
        self._extrapolated: Array = self._v.copy() if momentum else self._v
        self._colours = row_colours(y.shape)
        arguments = (
            *self._dual_arguments(),
            *optional_arguments(self._anchor, self._x),
            float(damping),
        )
        self._update_cells = prepare_row_launch(
            self._variant, "dual_cells", y.shape, len(self._colours), 1, *arguments
        )

    @staticmethod
    def padding(shape: tuple[int, int, int]) -> float:
        return 1.0

    def sweep(self, momenta: Sequence[float]) -> None:
        for momentum in map(float, momenta):
            for colour in self._colours:
                self._update_cells(colour, momentum)

    def restart(self) -> None:
        if self._extrapolated is not self._v:
            cupy.copyto(self._extrapolated, self._v)

    def move_anchor(self) -> None:
        self.image(self._anchor)

    def image(self, out: Array) -> None:
        launch(self._variant, "dual_image", out.shape, *self._problem_arguments, self._x, out)

    def gap(self) -> float:
        return launch_and_sum(self._variant, "dual_gap", self._x.shape, *self._dual_arguments())

    def _dual_arguments(self) -> tuple[Any, ...]:
        """Return the arguments for DUAL_PARAMETERS in dual.cu."""
        return (
            *self._problem_arguments,
            self._x,
            self._v,
            self._extrapolated,
            self._floor,
            self._problem.isotropic,
            self._problem.bounds_active,
        )
