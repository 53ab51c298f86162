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
from napari_gcd.reconstruction.doubts import about_angles, about_values
from napari_gcd.reconstruction.measurements import HELD_SHARE, with_weights
from napari_gcd.solvers.adu import ADU
from napari_gcd.solvers.inversion import Inversion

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
        shape = (*y.shape[1:], y.shape[-1])
        if weights is not None:
            checks.fits("weights", weights := checks.real_array("weights", weights), y.shape)
            weights = weights[(None,) * (y.ndim - weights.ndim)]
        if y.ndim == 2:
            y, weights = y[:, None], None if weights is None else weights[:, None]
        return cls(y, weights, beam_of(geometry, *y.shape[1:]), shape)

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.beam.volume_shape

    @property
    def dtype(self) -> np.dtype:
        return checks.result_dtype(self.y.dtype)

    def doubts(self) -> list[str]:
        return list(filter(None, [about_angles(self.beam.angles), about_values(glimpse(self.y))]))

    def rows(self, first: int, last: int) -> "Scan":
        """Some rows as a scan of their own slices, which for a cone holds only near its middle."""
        index = slice(None), slice(first, last), slice(None)
        weights = None if self.weights is None else crop(self.weights, index)
        beam = self.beam._replace(rows=last - first, center_row=None)
        shape = (last - first, *self.shape[1:]) if len(self.shape) == 3 else self.shape
        return Scan(self.y[index], weights, beam, shape)

    def with_room(self) -> "Scan":
        """A scan with missing rays around it, whose result is cropped again, so that all that the
        rays pass through has a place. Without, it would pile up at the rim or in the end slices."""
        views, beam = np.nan_to_num(glimpse(self.y), posinf=0, neginf=0), self.beam
        edge = max(np.median(views[..., 0]), np.median(views[..., -1]))
        margin = min(math.ceil(_ROOM * beam.columns), (beam.widest - beam.columns) // 2)
        margin *= bool(edge > _OVERHANG * abs(np.quantile(views, 0.95)))
        above = below = 0
        if beam.center_row is not None and beam.distance is not None:
            reaches = beam.center_row, beam.rows - 1 - beam.center_row
            highest = max(reaches) * (1 + (beam.columns / 2 + margin) / beam.distance)
            above = math.ceil(highest - reaches[0])
            below = round(above + reaches[0] - reaches[1])
            beam = beam._replace(center_row=beam.center_row + above)
        if not (margin or above or below):
            return self
        widths = (0, 0), (above, below), (margin, margin)
        y = np.pad(self.y.astype(self.dtype), widths, constant_values=np.nan)
        weights = None if self.weights is None else np.pad(self.weights, widths)
        wide = beam._replace(rows=y.shape[1], columns=y.shape[2], center=beam.center + margin)
        return Scan(y, weights, wide, self.shape, above)

    def result(self, x: Array) -> Array:
        wide, side = self.beam.columns, self.shape[-1]
        kept = slice((wide - side) // 2, (wide + side) // 2)
        slices = x.reshape(-1, wide, wide)[self.first_slice :, kept, kept]
        return slices[: self.shape[0]] if len(self.shape) == 3 else slices[0]

    def typical_rows(self, count: int) -> slice:
        """The middle of a cone; or else the rows in which the projections vary most."""
        middle, total = self.beam.center_row, self.beam.rows
        if total <= count:
            return slice(0, total)
        if middle is None:
            spreads = np.nan_to_num(
                checks.on_host(self.y[:: max(1, len(self.y) // _LOOKED_AT)]).astype(float),
                posinf=0,
                neginf=0,
            ).std(axis=(0, 2))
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

    def direct(self, kernels: Kernels) -> Array:
        """The filtered backprojection."""
        rays = backprojection.filtered(self.y, self.weights > 0, self.beam)
        x = kernels.Projector(self.beam, self.dtype).adjoint(kernels.put(rays, self.dtype), True)
        slices = x.reshape(-1, self.beam.columns, self.beam.columns)
        slices *= kernels.put(backprojection.field_of_view(self.beam), self.dtype)
        return x

    def solver_for(self, penalty: Problem, kernels: Kernels, strength: float) -> Inversion:
        y, weights = self.y, self.weights
        if (obliquity := self.beam.obliquity()) is not None:
            y, weights = y / obliquity.astype(y.dtype), weights * obliquity.astype(y.dtype) ** 2
        y, weights = (kernels.put(array, self.dtype) for array in (y, weights))
        return ADU(penalty, kernels, kernels.Projector(self.beam, self.dtype), y, weights, strength)

    def held_out(self, random: np.random.Generator) -> np.ndarray:
        """Short runs of columns, and of views too where those lie closer than a voxel."""
        views, _, columns = self.beam.shape
        run, blocks = (
            max(1, min(_HELD_RUN, columns // 16)),
            np.arange(views) // max(1, views // columns),
        )
        held = random.random((views, 1, columns // run + 2)) < HELD_SHARE
        places = (np.arange(columns) + random.integers(run, size=(views, 1, 1))) // run
        return np.take_along_axis(held, places, axis=2)[blocks]

    def stiffness(self) -> float:
        return float(self.weights.mean()) * len(self.y) * 0.7

    def noise(self) -> float:
        y = np.where(self.weights > 0, self.y, np.nan)
        rough = np.abs(np.diff(y, 2)) * np.sqrt(self.weights[..., 1:-1])
        return MEDIAN_TO_SIGMA * float(np.median(rough[rough > 0])) if (rough > 0).any() else 0.0


def glimpse(y: Array) -> np.ndarray:
    """Some rows of some views."""
    return checks.on_host(y[tuple(slice(None, None, max(1, n // _LOOKED_AT)) for n in y.shape[:2])])
