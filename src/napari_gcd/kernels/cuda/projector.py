"""Launchers for projector.cu: CT projection and backprojection."""

from typing import Any

import cupy
import numpy as np

from napari_gcd.kernels.cuda.launch import Launch, Variant, prepare_element_launch
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Beam, Rays

_MAX_VIEWS_PER_LAUNCH = 32
"""Few enough that no launch runs so long that a display's watchdog ends it."""


class Projector:
    """The CUDA implementation of `napari_gcd.kernels.interface.Projector`."""

    def __init__(self, beam: Beam, dtype: np.dtype) -> None:
        self._beam, self._dtype = beam, dtype
        self._arguments = (
            *(cupy.asarray(function(beam.angles), dtype=dtype) for function in (np.cos, np.sin)),
            cupy.asarray(beam.source_heights(), dtype=dtype),
            beam.rows,
            beam.columns,
            beam.slices,
            beam.taps,
            float(beam.center),
            1 / beam.distance if beam.distance else 0.0,
            beam.center_row is not None,
            float(beam.center_row or 0),
        )
        self._slice_ranges = _slice_ranges(beam)

    def forward(self, x: Array) -> Array:
        out = cupy.empty(self._beam.shape, dtype=self._dtype)
        project = self._prepare_ray_launch("project", min(len(out), _MAX_VIEWS_PER_LAUNCH), x, out)
        for first in range(0, len(out), _MAX_VIEWS_PER_LAUNCH):
            project(first, min(len(out), first + _MAX_VIEWS_PER_LAUNCH))
        return out

    def adjoint(self, r: Array) -> Array:
        return self._backproject_all(r, filtered=False)

    def backproject_filtered(self, rays: Array) -> Array:
        return self._backproject_all(rays, filtered=True)

    def _backproject_all(self, rays: Array, *, filtered: bool) -> Array:
        x = cupy.zeros(self._beam.volume_shape, dtype=self._dtype)
        backproject = self._prepare_backprojection(x)
        for first in range(0, len(rays), _MAX_VIEWS_PER_LAUNCH):
            last = min(len(rays), first + _MAX_VIEWS_PER_LAUNCH)
            lows, highs = zip(*self._slice_ranges[first:last], strict=True)
            backproject(rays[first:], filtered, first, last, min(lows), max(highs))
        return x

    def majorizer(self) -> Array:
        beam = self._beam
        if beam.center_row is None and beam.rows > 1:
            return Projector(beam._replace(rows=1), self._dtype).majorizer()
        x = cupy.zeros((beam.slices, beam.columns, beam.columns), dtype=self._dtype)
        out = cupy.empty(beam.shape, dtype=self._dtype)
        ones = cupy.ones(beam.shape[1:], dtype=self._dtype)
        backproject, project = (
            self._prepare_backprojection(x),
            self._prepare_ray_launch("project", 1, x, out),
        )
        for view, (low, high) in enumerate(self._slice_ranges):
            x[low:high].fill(0)
            backproject(ones, False, view, view + 1, low, high)
            project(view, view + 1)
        return out

    def update_duals(self, x: Array, views: np.ndarray, rays: Rays, mu: float) -> None:
        change = cupy.empty(self._beam.shape[1:], dtype=self._dtype)
        update = self._prepare_ray_launch("update_duals", 1, x, *rays, change, float(mu))
        backproject = self._prepare_backprojection(x)
        for view in views.tolist():
            update(view)
            backproject(change, False, view, view + 1, *self._slice_ranges[view])

    def _prepare_ray_launch(self, name: str, views: int, *arguments: Any) -> Launch:
        """Return a launch with a thread for each ray of `views` views."""
        return self._prepare_launch(name, (views, *self._beam.shape[1:]), *arguments)

    def _prepare_backprojection(self, x: Array) -> Launch:
        return self._prepare_launch("backproject", (self._beam.rows, *[self._beam.columns] * 2), x)

    def _prepare_launch(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Launch:
        variant = Variant("projector", self._dtype)
        return prepare_element_launch(variant, name, shape, *self._arguments, *arguments)


def _slice_ranges(beam: Beam) -> list[list[int]]:
    """Return for each view a range [low, high) that holds every slice that its rays touch."""
    if beam.center_row is None or beam.distance is None:
        return [[0, beam.slices]] * len(beam.angles)
    half_diagonal = beam.columns / np.sqrt(2) / beam.distance
    edges = np.array([-1, beam.rows]) - beam.center_row
    heights = np.outer(edges, [1 - half_diagonal, 1 + half_diagonal])
    ends = beam.source_heights()[:, None] + [heights.min() - 1, heights.max() + 2]
    return ends.clip(0, beam.slices).astype(int).tolist()
