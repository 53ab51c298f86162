"""A CT scan's line integrals, checked against its geometry."""

import dataclasses
import math

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Beam, Scanner, beam_of
from napari_gcd.model.problem import Problem
from napari_gcd.model.regions import crop
from napari_gcd.model.scale import MEDIAN_TO_SIGMA
from napari_gcd.operators import backprojection
from napari_gcd.reconstruction import helix
from napari_gcd.reconstruction.input_warnings import (
    beam_warning,
    center_row_warning,
    pitch_warning,
    values_warning,
)
from napari_gcd.reconstruction.measurements import HELD_OUT_FRACTION, with_weights
from napari_gcd.solvers.adu import ADU
from napari_gcd.solvers.reconstruction import ReconstructionSolver

_SUBSAMPLE_COUNT = 8
"""About this many views, and this many rows, are taken to represent the whole scan."""
_STACK_SLICES = 8
"""The number of slices of which each thread of the projector holds a copy."""
_TRUNCATION_LEVEL = 0.15
"""If the line integrals at the detector's edge exceed this fraction of the large ones, drift does
not explain them: the subject extends beyond the field of view."""
_PADDING_FRACTION = 0.25
"""The padding on each side of a truncated scan, as a fraction of the detector's width."""
_HELD_OUT_COLUMNS = 8
"""Columns are held out in runs of up to this length, so that noise which neighbours share cannot
predict a held-out ray."""


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """The `Measurement` of CT. `y` and `weights` are on (view, row, column), and may be lazy until
    the scan is `loaded`."""

    y: Array
    weights: Array
    beam: Beam
    shape: tuple[int, ...]
    """The shape of the result, which leaves out any padding."""
    first_slice: int = 0
    """The slice of the padded volume at which the result starts."""
    is_loaded: bool = False

    trial_passes = 15

    @classmethod
    def of(cls, projections: Array, geometry: Scanner, weights: Array | None) -> "Scan":
        y, count = checks.real_array("projections", projections), len(geometry.angles)
        if y.ndim not in (2, 3):
            raise ValueError(
                f"projections has the shape {y.shape}. It must be (angles, columns) or "
                "(angles, rows, columns)."
            )
        if len(y) != count:
            advice = (
                f" Axis {y.shape.index(count)} has that length: move it to the front."
                if count in y.shape
                else " Give one angle for each."
            )
            raise ValueError(f"There are {len(y)} projections and {count} angles.{advice}")
        if weights is not None:
            weights = checks.real_array("weights", weights)
            checks.check_broadcasts("weights", weights, y.shape, "the projections'")
            weights = weights[(None,) * (y.ndim - weights.ndim)]
        if sinogram := y.ndim == 2:
            y, weights = y[:, None], None if weights is None else weights[:, None]
        beam = beam_of(geometry, *y.shape[1:])
        shape = beam.slices, beam.columns, beam.columns
        return cls(y, weights, beam, shape[1:] if sinogram and not beam.travel else shape)

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.beam.volume_shape

    @property
    def dtype(self) -> np.dtype:
        return checks.result_dtype(self.y.dtype)

    def input_warnings(self) -> list[str]:
        messages = (
            self.geometry_warning(),
            center_row_warning(self.beam),
            values_warning(subsample(self.y)),
        )
        return list(filter(None, messages))

    def geometry_warning(self) -> str:
        return beam_warning(self.beam) or (
            pitch_warning(*self.two_turns()) if self.beam.travel else ""
        )

    def two_turns(self) -> tuple[np.ndarray, Beam]:
        """Return a helix's views within a turn of a typical slice, and their beam. The views are
        sorted by angle, and their missing rays are filled in."""
        beam = self.beam
        distances = abs(beam.source_heights() - self.first_slice - self.typical_slices(1).start)
        views = np.flatnonzero(distances <= distances.min() + beam.pitch)
        views = views[np.argsort(beam.angles[views])]
        y, weights = with_weights(*self._select_rays(views, np.arange(beam.rows)), self.dtype)
        filled = backprojection.fill_missing_rays(y, weights > 0)
        return filled, beam._replace(angles=beam.angles[views])

    def slices(self, first: int, last: int) -> "Scan":
        """Return the slices from `first` to `last` as a parallel- or fan-beam scan. For a cone,
        that approximation holds only near the central row."""
        if self.beam.travel:
            return self._rebinned(first + self.first_slice, last + self.first_slice)
        index = slice(None), slice(first, last), slice(None)
        weights = None if self.weights is None else crop(self.weights, index)
        return self._planar_scan(self.y[index], weights, self.beam.angles)

    def _rebinned(self, first: int, last: int) -> "Scan":
        """Return a helix's slices from `first` to `last` as a fan-beam scan."""
        views, rows = helix.rebinning_indices(self.beam, first, last)
        return self._planar_scan(*self._select_rays(views, rows), self.beam.angles[views])

    def _select_rays(self, views: np.ndarray, rows: np.ndarray) -> tuple[Array, Array | None]:
        """Return the line integrals and the weights at `rows` of each of `views`, in memory."""
        first, end = int(views.min()), int(views.max()) + 1

        def select(array: Array) -> np.ndarray:
            view_range = checks.on_host(crop(array, (slice(first, end), slice(None), slice(None))))
            view_range = np.broadcast_to(view_range, (end - first, *self.y.shape[1:]))
            return view_range[views[:, None] - first, rows]

        return select(self.y), None if self.weights is None else select(self.weights)

    def _planar_scan(self, y: Array, weights: Array | None, angles: np.ndarray) -> "Scan":
        """Return a scan like this one, but with each row of `y` a scan of its own slice."""
        beam = Beam(angles, y.shape[1], self.beam.columns, self.beam.center, self.beam.distance)
        shape = (beam.rows, *self.shape[1:]) if len(self.shape) == 3 else self.shape
        return Scan(y, weights, beam, shape)

    def with_padding(self) -> "Scan":
        """Return a scan with a padded volume, which `result` crops again.

        The padding holds matter that the rays cross outside the field of view, which would
        otherwise pile up at the rim or in the end slices. A helix's result also loses the slices at
        each end that are seen for less than half a turn.
        """
        views, beam = _finite_or_zero(subsample(self.y)), self.beam
        edge_level = max(np.median(views[..., 0]), np.median(views[..., -1]))
        margin = min(
            math.ceil(_PADDING_FRACTION * beam.columns), (beam.max_columns - beam.columns) // 2
        )
        margin *= bool(edge_level > _TRUNCATION_LEVEL * abs(np.quantile(views, 0.95)))
        y, weights, shape, first = self.y, self.weights, self.shape, 0
        if beam.center_row is not None and beam.distance is not None:
            cone_slope = (beam.columns / 2 + margin) / beam.distance
            row_extents = beam.center_row, beam.rows - 1 - beam.center_row
            first, after = (math.ceil(extent * cone_slope) for extent in row_extents)
            z_offset = (first + row_extents[0] - after - row_extents[1]) / 2
            beam = beam._replace(padding=first + after, z_offset=z_offset)
        if beam.travel:
            trimmed = min(math.ceil(beam.pitch / 2), (shape[0] - 1) // 2)
            first, shape = first + trimmed, (shape[0] - 2 * trimmed, *shape[1:])
        if margin:
            widths = (0, 0), (0, 0), (margin, margin)
            y = np.pad(y.astype(self.dtype), widths, constant_values=np.nan)
            weights = None if weights is None else np.pad(weights, widths)
            beam = beam._replace(columns=y.shape[2], center=beam.center + margin)
        return Scan(y, weights, beam, shape, first)

    def result(self, x: Array) -> Array:
        padded_side, side = self.beam.columns, self.shape[-1]
        inner = slice((padded_side - side) // 2, (padded_side + side) // 2)
        slices = x.reshape(-1, padded_side, padded_side)[self.first_slice :, inner, inner]
        return slices[: self.shape[0]] if len(self.shape) == 3 else slices[0]

    def typical_slices(self, count: int) -> slice:
        """Return `count` consecutive slices that represent the scan: the central ones of a circular
        cone-beam scan, and otherwise those whose projections vary most."""
        beam, middle = self.beam, self.beam.center_row
        total = self.shape[0] if len(self.shape) == 3 else 1
        if total <= count:
            return slice(0, total)
        if beam.travel:
            source_heights, end_margin = beam.source_heights(), min(beam.rows, beam.travel) / 2
            inner = np.flatnonzero(
                abs(source_heights - source_heights.mean())
                <= np.ptp(source_heights) / 2 - end_margin
            )
            views = (
                inner[:: max(1, len(inner) // _SUBSAMPLE_COUNT**2)]
                if inner.size
                else [len(source_heights) // 2]
            )
            contrasts = _finite_or_zero(self.y[:, beam.rows // 2][views]).std(axis=1)
            middle = source_heights[views][contrasts.argmax()] - self.first_slice
        elif middle is None:
            view_step = max(1, len(self.y) // _SUBSAMPLE_COUNT)
            contrasts = _finite_or_zero(self.y[::view_step]).std(axis=(0, 2))
            middle = np.convolve(contrasts, np.ones(count), "valid").argmax() + (count - 1) / 2
        first = int(np.clip(round(middle - (count - 1) / 2), 0, total - count))
        return slice(first, first + count)

    def loaded(self) -> "Scan":
        if self.is_loaded:
            return self
        y, weights = with_weights(self.y, self.weights, self.dtype)
        return dataclasses.replace(self, y=y, weights=weights, is_loaded=True)

    def bytes_needed(self) -> int:
        cone, size = self.beam.center_row is not None, self.dtype.itemsize
        images = 6 + (cone or min(1, 2 * _STACK_SLICES / self.beam.rows))
        values = (6 + cone) * math.prod(self.beam.shape) + images * math.prod(self.volume_shape)
        return int(size * values)

    def initial_image(self, kernels: Kernels) -> Array:
        return self.filtered_backprojection(kernels)

    def filtered_backprojection(self, kernels: Kernels) -> Array:
        """Return the filtered backprojection. A helix is rebinned to fan beams slice by slice."""
        if self.beam.travel:
            x = kernels.xp.empty(self.volume_shape, dtype=self.dtype)
            for z in range(len(x)):
                fan_scan = self._rebinned(z, z + 1).loaded()
                x[z] = fan_scan.filtered_backprojection(kernels).reshape(x.shape[1:])
            return x
        rays = backprojection.filter_projections(self.y, self.weights > 0, self.beam)
        projector = kernels.Projector(self.beam, self.dtype)
        x = projector.backproject_filtered(kernels.put(rays, self.dtype))
        slices = x.reshape(-1, self.beam.columns, self.beam.columns)
        slices *= kernels.put(backprojection.field_of_view(self.beam), self.dtype)
        return x

    def solver_for(
        self, penalty: Problem, kernels: Kernels, strength: float
    ) -> ReconstructionSolver:
        y, weights = self.y, self.weights
        if (obliquity := self.beam.obliquity()) is not None:
            y, weights = y / obliquity.astype(y.dtype), weights * obliquity.astype(y.dtype) ** 2
        y, weights = (kernels.put(array, self.dtype) for array in (y, weights))
        projector = kernels.Projector(self.beam, self.dtype)
        return ADU(penalty, kernels, projector, y, weights, strength, self.result)

    def held_out(self, random: np.random.Generator) -> np.ndarray:
        """Return a mask of short runs of columns. Views that lie less than about a voxel apart are
        held out together."""
        views, _, columns = self.beam.shape
        run_length = max(1, min(_HELD_OUT_COLUMNS, columns // 16))
        view_groups = np.arange(views) // max(1, views // columns)
        held = random.random((views, 1, columns // run_length + 2)) < HELD_OUT_FRACTION
        shifts = random.integers(run_length, size=(views, 1, 1))
        run_numbers = (np.arange(columns) + shifts) // run_length
        return np.take_along_axis(held, run_numbers, axis=2)[view_groups]

    def stiffness(self) -> float:
        return float(self.weights.mean()) * len(self.y) * self.beam.rows / self.beam.slices * 0.7

    def noise(self) -> float:
        y = np.where(self.weights > 0, self.y, np.nan)
        roughness = np.abs(np.diff(y, 2)) * np.sqrt(self.weights[..., 1:-1])
        roughness = roughness[roughness > 0]
        return MEDIAN_TO_SIGMA * float(np.median(roughness)) if roughness.size else 0.0


def subsample(y: Array) -> np.ndarray:
    """Return a few evenly spaced rows of a few evenly spaced views of `y`, in memory."""
    index = tuple(slice(None, None, max(1, n // _SUBSAMPLE_COUNT)) for n in y.shape[:2])
    return checks.on_host(y[index])


def _finite_or_zero(y: Array) -> np.ndarray:
    return np.nan_to_num(checks.on_host(y).astype(float), posinf=0, neginf=0)
