"""The dual variables on a GPU: plain images, one for each direction. The kernels are in dual.cu."""

import itertools
from collections.abc import Sequence
from typing import Any

import cupy

from napari_gcd.kernels.cuda.launch import Variant, launch, optional, problem_arguments, summed
from napari_gcd.model.checks import Array
from napari_gcd.model.problem import Problem


class Duals:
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
        self._floor, self._damping = float(floor), float(damping)
        self._anchor = None if anchor is None else anchor.copy()
        if earlier is None:
            self._x = cupy.empty_like(y)
            self._v = cupy.zeros((max(1, len(problem.stencil.offsets)), *y.shape), dtype=y.dtype)
        else:
            self._x, self._v, earlier._lead = earlier._x, earlier._v, None
        self._lead: Array = self._v.copy() if momentum else self._v

    @staticmethod
    def padding(shape: tuple[int, int, int]) -> float:
        return 1.0

    def sweep(self, momenta: Sequence[float]) -> None:
        """The groups come in the same order as on the CPU."""
        problem = self._problem
        for momentum in map(float, momenta):
            self._launch("dual_rebuild", (0, 0, 0), (1, 1, 1), *optional(self._anchor, self._x))
            if problem.isotropic:
                for first in itertools.product((0, 1), repeat=3):
                    self._launch("dual_stars", first, (2, 2, 2), momentum)
                continue
            pairs = zip(
                problem.stencil.offsets.tolist(),
                problem.stencil.inverse_distance.tolist(),
                strict=True,
            )
            for pz, (k, (offset, inverse_distance)) in itertools.product((0, 1), enumerate(pairs)):
                # Pairs within a plane share no pixel if they have one parity along their first
                # axis.
                steps = 2, 1 + (offset[:2] == [0, 1]), 1 + (offset[:2] == [0, 0])
                for py, px in itertools.product(range(steps[1]), range(steps[2])):
                    direction = k, *offset, inverse_distance, self._damping
                    self._launch("dual_pairs", (pz, py, px), steps, momentum, *direction)

    def restart(self) -> None:
        if self._lead is not self._v:
            cupy.copyto(self._lead, self._v)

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
            self._lead,
            self._floor,
            self._problem.isotropic,
            self._problem.bounded,
        )

    def _launch(self, name: str, first: Sequence[int], steps: Sequence[int], *more: Any) -> None:
        shape = tuple(len(range(*cut)) for cut in zip(first, self._x.shape, steps, strict=True))
        launch(self._variant, name, shape, *self._state(), *first, *steps, *more)
