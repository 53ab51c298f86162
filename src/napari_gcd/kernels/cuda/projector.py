"""Launching projector.cu."""

from typing import Any

import cupy
import numpy as np

from napari_gcd.kernels.cuda.launch import Launch, Variant, over_places
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Beam, Rays

_VIEWS_AT_ONCE = 32  # so that no launch runs long enough for a display's watchdog to end it


class Projector:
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
        self._reaches = _reaches(beam)

    def forward(self, x: Array) -> Array:
        out = cupy.empty(self._beam.shape, dtype=self._dtype)
        project = self._over_rays("project", min(len(out), _VIEWS_AT_ONCE), x, out)
        for first in range(0, len(out), _VIEWS_AT_ONCE):
            project(first, min(len(out), first + _VIEWS_AT_ONCE))
        return out

    def adjoint(self, r: Array) -> Array:
        return self._backproject_all(r, filtered=False)

    def backproject_filtered(self, rays: Array) -> Array:
        return self._backproject_all(rays, filtered=True)

    def _backproject_all(self, rays: Array, *, filtered: bool) -> Array:
        x = cupy.zeros(self._beam.volume_shape, dtype=self._dtype)
        back = self._backprojection(x)
        for first in range(0, len(rays), _VIEWS_AT_ONCE):
            last = min(len(rays), first + _VIEWS_AT_ONCE)
            lows, highs = zip(*self._reaches[first:last], strict=True)
            back(rays[first:], filtered, first, last, min(lows), max(highs))
        return x

    def majorizer(self) -> Array:
        beam = self._beam
        if beam.center_row is None and beam.rows > 1:
            return Projector(beam._replace(rows=1), self._dtype).majorizer()
        x = cupy.zeros((beam.slices, beam.columns, beam.columns), dtype=self._dtype)
        out = cupy.empty(beam.shape, dtype=self._dtype)
        ones = cupy.ones(beam.shape[1:], dtype=self._dtype)
        back, project = self._backprojection(x), self._over_rays("project", 1, x, out)
        for view, (low, high) in enumerate(self._reaches):
            x[low:high].fill(0)
            back(ones, False, view, view + 1, low, high)
            project(view, view + 1)
        return out

    def update_duals(self, x: Array, views: np.ndarray, rays: Rays, mu: float) -> None:
        change = cupy.empty(self._beam.shape[1:], dtype=self._dtype)
        update = self._over_rays("update_duals", 1, x, *rays, change, float(mu))
        back = self._backprojection(x)
        for view in views.tolist():
            update(view)
            back(change, False, view, view + 1, *self._reaches[view])

    def _over_rays(self, name: str, views: int, *arguments: Any) -> Launch:
        return self._launch(name, (views, *self._beam.shape[1:]), *arguments)

    def _backprojection(self, x: Array) -> Launch:
        return self._launch("backproject", (self._beam.rows, *[self._beam.columns] * 2), x)

    def _launch(self, name: str, shape: tuple[int, ...], *arguments: Any) -> Launch:
        variant = Variant("projector", self._dtype)
        return over_places(variant, name, shape, *self._arguments, *arguments)


def _reaches(beam: Beam) -> list[list[int]]:
    """For each view, a range of slices that holds all that its rays touch."""
    if beam.center_row is None or beam.distance is None:
        return [[0, beam.slices]] * len(beam.angles)
    half_diagonal = beam.columns / np.sqrt(2) / beam.distance
    edges = np.array([-1, beam.rows]) - beam.center_row
    heights = np.outer(edges, [1 - half_diagonal, 1 + half_diagonal])
    ends = beam.source_heights()[:, None] + [heights.min() - 1, heights.max() + 2]
    return ends.clip(0, beam.slices).astype(int).tolist()
