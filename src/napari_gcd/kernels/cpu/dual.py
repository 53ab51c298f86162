"""The dual variables on the CPU, and how their sweeps are shared among threads."""

import itertools
from collections.abc import Sequence

import numpy as np

from napari_gcd.kernels.cpu import ascent, split, threads
from napari_gcd.kernels.cpu.rows import frozen
from napari_gcd.kernels.cpu.simd import aligned
from napari_gcd.model.problem import Problem

_CACHE = 2**20
"""The bytes that the planes under a wavefront should fit in, where planes are that small."""
_FUSED = range(4, 17)
"""The fewest and the most sweeps in one pass over the image."""


class Duals:
    _arena: np.ndarray
    _state: ascent.State

    def __init__(
        self,
        problem: Problem,
        momentum: bool,
        anchor: np.ndarray | None,
        floor: float,
        damping: float,
        earlier: "Duals | None",
    ) -> None:
        dtype, offsets = problem.y.dtype, problem.stencil.offsets
        grid = split.grid_for(problem.y.shape)
        self._own = 1 + len(offsets) * (1 + momentum)
        if earlier is not None and earlier._own == self._own:
            arena = earlier._arena
        else:
            arena = aligned(self._own * grid.size, dtype)  # one block is faulted in sooner
            split.fence(grid, arena)
        x, v = arena[: grid.size], arena[grid.size : (1 + len(offsets)) * grid.size]
        if earlier is not None and arena is not earlier._arena:
            v[:] = earlier._state.v

        def laid_out(image: np.ndarray | None) -> np.ndarray:
            if image is None:
                return arena[:0]
            out = aligned(grid.size, dtype)
            split.split(grid, image, out)
            return out

        self._arena = arena
        self._state = ascent.State(
            grid,
            frozen(problem.y, dtype),
            laid_out(problem.weights),
            laid_out(problem.kappa),
            laid_out(anchor),
            x,
            v,
            arena[arena.size - v.size :],
            offsets,
            split.hops(grid, offsets),
            split.hops(grid, -offsets),
            problem.stencil.inverse_distance.astype(dtype),
            2 * problem.beta,
            problem.psi,
            problem.isotropic,
            damping,
            floor,
            problem.bounded,
            problem.box,
        )
        self._work = problem.y.size * (len(offsets) + 1)
        if earlier is not None:
            self.restart()

    padding = staticmethod(split.padding)

    def sweep(self, momenta: Sequence[float]) -> None:
        state, depth = self._state, self._state.grid.shape[0]
        fitting = _CACHE * depth // (2 * self._arena.nbytes)
        fused = min(max(fitting, _FUSED[0]), _FUSED[-1], max(1, depth // (4 * threads.available())))
        for some in np.array_split(np.array(momenta, np.float64), -(-len(momenta) // fused)):
            # Each piece is swept as a trapezoid that needs nothing from its neighbours. The
            # triangles that this leaves at the seams come after.
            work = self._work * len(some)
            count = threads.worth(work // 4)
            pieces = max(1, min(count * threads.rounds(work // 4), depth // (4 * len(some))))
            cuts = [depth * n // pieces for n in range(pieces + 1)]
            trapezoids = [
                (lo, int(lo > 0), hi, -int(hi < depth)) for lo, hi in itertools.pairwise(cuts)
            ]
            for shapes in (trapezoids, [(cut, -1, cut, 1) for cut in cuts[1:-1]]):
                for at in range(0, len(shapes), count):
                    threads.each(
                        ascent.wavefront, [(state, some, *s) for s in shapes[at : at + count]]
                    )

    def restart(self) -> None:
        np.copyto(self._state.lead, self._state.v)

    def move_anchor(self) -> None:
        np.clip(self._state.x, *self._state.box, out=self._state.anchor)

    def image(self, out: np.ndarray) -> None:
        split.join(self._state.grid, self._state.x, self._state.box, out)

    def gap(self) -> float:
        depth, height, _ = self._state.grid.shape
        sums = np.empty(depth * height)
        threads.split(ascent.gap_rows, sums.size, self._work, self._state, sums)
        return float(sums.sum())
