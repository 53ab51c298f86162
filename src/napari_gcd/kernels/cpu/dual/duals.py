"""The dual variables on the CPU."""

from collections.abc import Sequence

import numpy as np

from napari_gcd.kernels.cpu import threads, wavefront
from napari_gcd.kernels.cpu.dual import dual_sweep, parity_layout
from napari_gcd.kernels.jit import Constexpr, aligned_zeros
from napari_gcd.model.problem import Problem


class Duals:
    """The CPU's implementation of `kernels.interface.Duals`, which describes the methods."""

    _arena: np.ndarray
    """The one allocation that holds x, v and, with momentum, the extrapolated v."""
    _state: dual_sweep.State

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
        grid = parity_layout.Grid.of(problem.y.shape)
        size = (1 + len(offsets) * (1 + momentum)) * grid.size
        if earlier is not None and earlier._arena.size == size:
            arena = earlier._arena
        else:
            # One large allocation takes its page faults faster than several small ones.
            arena = aligned_zeros(size, dtype)
            parity_layout.write_fences(grid, arena)
        x, v, extrapolated = np.split(arena, [grid.size, (1 + len(offsets)) * grid.size])
        if earlier is not None and arena is not earlier._arena:
            v[:] = earlier._state.v

        def to_layout(image: np.ndarray | None) -> np.ndarray | None:
            if image is None:
                return None
            out = aligned_zeros(grid.size, dtype)
            parity_layout.split(grid, image, out)
            return out

        self._arena = arena
        self._state = dual_sweep.State(
            grid,
            problem.y,
            to_layout(problem.weights),
            to_layout(problem.kappa),
            to_layout(anchor),
            x,
            v,
            extrapolated if momentum else None,
            Constexpr(tuple(map(tuple, offsets.tolist()))),
            tuple(problem.stencil.inverse_distance.tolist()),
            2.0 * problem.beta,
            problem.psi,
            problem.isotropic,
            damping,
            floor,
            problem.bounds_active,
            problem.data_range,
        )
        self._work = problem.y.size * (len(offsets) + 1)
        if earlier is not None:
            self.restart()

    padding = staticmethod(parity_layout.padding)

    def sweep(self, momenta: Sequence[float]) -> None:
        state = self._state
        row_bytes = (self._arena.nbytes + state.y.nbytes) // state.grid.rows

        def sweep(piece: wavefront.PlaneRange, fused_momenta: np.ndarray) -> None:
            dual_sweep.sweep(piece, fused_momenta, state)

        wavefront.run_sweeps(sweep, momenta, state.grid.shape, row_bytes, self._work)

    def restart(self) -> None:
        np.copyto(self._state.start_duals, self._state.v)

    def move_anchor(self) -> None:
        np.clip(self._state.x, *self._state.data_range, out=self._state.anchor)

    def image(self, out: np.ndarray) -> None:
        parity_layout.join(self._state.grid, self._state.x, self._state.data_range, out)

    def gap(self) -> float:
        sums = np.empty(self._state.grid.rows)
        threads.parallel_for(dual_sweep.gap_rows, sums.size, self._work, self._state, sums)
        return float(sums.sum())
