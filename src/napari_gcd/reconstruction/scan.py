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

_LOOKED_AT = 8  # views, and rows, that tell what the rest is like
_STACK = 8  # slices that each thread of the projector holds a copy of
_OVERHANG = 0.15  # of the long line integrals: at the detector's edge, this is more than drift
_ROOM = 0.25  # of the detector, on each side
_HELD_RUN = 8  # columns, so that noise which neighbours share cannot predict a held-out ray


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """`y` and `weights` are on (view, row, column), and may be lazy until the scan is `loaded`."""

    y: Array
    weights: Array
    beam: Beam
    shape: tuple[int, ...]
    """Of the result."""
    first_slice: int = 0
    """Of the volume, where the result starts."""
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
            moved = (
                f" Axis {y.shape.index(count)} has that length: move it to the front."
                if count in y.shape
                else " Give one angle for each."
            )
            raise ValueError(f"There are {len(y)} projections and {count} angles.{moved}")
        if weights is not None:
            weights = checks.real_array("weights", weights)
            checks.fits("weights", weights, y.shape, "the projections'")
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
        found = (
            self.geometry_warning(),
            center_row_warning(self.beam),
            values_warning(subsample(self.y)),
        )
        return list(filter(None, found))

    def geometry_warning(self) -> str:
        return beam_warning(self.beam) or (
            pitch_warning(*self.two_turns()) if self.beam.travel else ""
        )

    def two_turns(self) -> tuple[np.ndarray, Beam]:
        """A helix's views around a typical slice, in order and with no ray missing."""
        beam = self.beam
        distances = abs(beam.source_heights() - self.first_slice - self.typical_slices(1).start)
        near = np.flatnonzero(distances <= distances.min() + beam.pitch)
        near = near[np.argsort(beam.angles[near])]
        y, weights = with_weights(*self._picked(near, np.arange(beam.rows)), self.dtype)
        return backprojection.filled(y, weights > 0), beam._replace(angles=beam.angles[near])

    def slices(self, first: int, last: int) -> "Scan":
        """Some slices as a parallel or fan beam, which for a cone holds only near its middle."""
        if self.beam.travel:
            return self._rebinned(first + self.first_slice, last + self.first_slice)
        index = slice(None), slice(first, last), slice(None)
        weights = None if self.weights is None else crop(self.weights, index)
        return self._flat(self.y[index], weights, self.beam.angles)

    def _rebinned(self, first: int, last: int) -> "Scan":
        views, rows = helix.rebinning(self.beam, first, last)
        return self._flat(*self._picked(views, rows), self.beam.angles[views])

    def _picked(self, views: np.ndarray, rows: np.ndarray) -> tuple[Array, Array | None]:
        first, end = int(views.min()), int(views.max()) + 1

        def picked(array: Array) -> np.ndarray:
            part = checks.on_host(crop(array, (slice(first, end), slice(None), slice(None))))
            part = np.broadcast_to(part, (end - first, *self.y.shape[1:]))
            return part[views[:, None] - first, rows]

        return picked(self.y), None if self.weights is None else picked(self.weights)

    def _flat(self, y: Array, weights: Array | None, angles: np.ndarray) -> "Scan":
        beam = Beam(angles, y.shape[1], self.beam.columns, self.beam.center, self.beam.distance)
        shape = (beam.rows, *self.shape[1:]) if len(self.shape) == 3 else self.shape
        return Scan(y, weights, beam, shape)

    def with_padding(self) -> "Scan":
        """A scan with a larger volume, which is cropped again, so that all that the rays pass
        through has a place. Without, it would pile up at the rim or in the end slices.

        A helix also loses the slices at each end that are seen for less than half a turn.
        """
        views, beam = _finite(subsample(self.y)), self.beam
        edge = max(np.median(views[..., 0]), np.median(views[..., -1]))
        margin = min(math.ceil(_ROOM * beam.columns), (beam.max_columns - beam.columns) // 2)
        margin *= bool(edge > _OVERHANG * abs(np.quantile(views, 0.95)))
        y, weights, shape, first = self.y, self.weights, self.shape, 0
        if beam.center_row is not None and beam.distance is not None:
            spread = (beam.columns / 2 + margin) / beam.distance
            reaches = beam.center_row, beam.rows - 1 - beam.center_row
            first, after = (math.ceil(reach * spread) for reach in reaches)
            z_offset = (first + reaches[0] - after - reaches[1]) / 2
            beam = beam._replace(padding=first + after, z_offset=z_offset)
        if beam.travel:
            unseen = min(math.ceil(beam.pitch / 2), (shape[0] - 1) // 2)
            first, shape = first + unseen, (shape[0] - 2 * unseen, *shape[1:])
        if margin:
            widths = (0, 0), (0, 0), (margin, margin)
            y = np.pad(y.astype(self.dtype), widths, constant_values=np.nan)
            weights = None if weights is None else np.pad(weights, widths)
            beam = beam._replace(columns=y.shape[2], center=beam.center + margin)
        return Scan(y, weights, beam, shape, first)

    def result(self, x: Array) -> Array:
        wide, side = self.beam.columns, self.shape[-1]
        kept = slice((wide - side) // 2, (wide + side) // 2)
        slices = x.reshape(-1, wide, wide)[self.first_slice :, kept, kept]
        return slices[: self.shape[0]] if len(self.shape) == 3 else slices[0]

    def typical_slices(self, count: int) -> slice:
        """The middle of a cone; or else the slices whose projections vary most."""
        beam, middle = self.beam, self.beam.center_row
        total = self.shape[0] if len(self.shape) == 3 else 1
        if total <= count:
            return slice(0, total)
        if beam.travel:
            source_heights, half = beam.source_heights(), min(beam.rows, beam.travel) / 2
            inner = np.flatnonzero(
                abs(source_heights - source_heights.mean()) <= np.ptp(source_heights) / 2 - half
            )
            views = (
                inner[:: max(1, len(inner) // _LOOKED_AT**2)]
                if inner.size
                else [len(source_heights) // 2]
            )
            spreads = _finite(self.y[:, beam.rows // 2][views]).std(axis=1)
            middle = source_heights[views][spreads.argmax()] - self.first_slice
        elif middle is None:
            spreads = _finite(self.y[:: max(1, len(self.y) // _LOOKED_AT)]).std(axis=(0, 2))
            middle = np.convolve(spreads, np.ones(count), "valid").argmax() + (count - 1) / 2
        first = int(np.clip(round(middle - (count - 1) / 2), 0, total - count))
        return slice(first, first + count)

    def loaded(self) -> "Scan":
        if self.is_loaded:
            return self
        y, weights = with_weights(self.y, self.weights, self.dtype)
        return dataclasses.replace(self, y=y, weights=weights, is_loaded=True)

    def bytes_needed(self) -> int:
        cone, size = self.beam.center_row is not None, self.dtype.itemsize
        images = 6 + (cone or min(1, 2 * _STACK / self.beam.rows))
        return int(
            size * ((6 + cone) * math.prod(self.beam.shape) + images * math.prod(self.volume_shape))
        )

    def initial_image(self, kernels: Kernels) -> Array:
        return self.filtered_backprojection(kernels)

    def filtered_backprojection(self, kernels: Kernels) -> Array:
        """Return the image by that formula. A helix is rebinned, and done slice by slice."""
        if self.beam.travel:
            x = kernels.xp.empty(self.volume_shape, dtype=self.dtype)
            for z in range(len(x)):
                x[z] = (
                    self._rebinned(z, z + 1)
                    .loaded()
                    .filtered_backprojection(kernels)
                    .reshape(x.shape[1:])
                )
            return x
        rays = backprojection.filtered(self.y, self.weights > 0, self.beam)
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
        """Short runs of columns, and of views too where those lie closer than a voxel."""
        views, _, columns = self.beam.shape
        run, blocks = (
            max(1, min(_HELD_RUN, columns // 16)),
            np.arange(views) // max(1, views // columns),
        )
        held = random.random((views, 1, columns // run + 2)) < HELD_OUT_FRACTION
        places = (np.arange(columns) + random.integers(run, size=(views, 1, 1))) // run
        return np.take_along_axis(held, places, axis=2)[blocks]

    def stiffness(self) -> float:
        return float(self.weights.mean()) * len(self.y) * self.beam.rows / self.beam.slices * 0.7

    def noise(self) -> float:
        y = np.where(self.weights > 0, self.y, np.nan)
        rough = np.abs(np.diff(y, 2)) * np.sqrt(self.weights[..., 1:-1])
        return MEDIAN_TO_SIGMA * float(np.median(rough[rough > 0])) if (rough > 0).any() else 0.0


def subsample(y: Array) -> np.ndarray:
    """Some rows of some views."""
    return checks.on_host(y[tuple(slice(None, None, max(1, n // _LOOKED_AT)) for n in y.shape[:2])])


def _finite(y: Array) -> np.ndarray:
    return np.nan_to_num(checks.on_host(y).astype(float), posinf=0, neginf=0)
