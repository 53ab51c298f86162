"""What was measured, checked against its geometry: a `Scan`, or a `Kspace`."""

import dataclasses
import math
from typing import Any

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import Beam, FourierSampling, Scanner, beam_of
from napari_gcd.model.problem import Problem
from napari_gcd.model.regions import crop
from napari_gcd.model.scale import MEDIAN_TO_SIGMA
from napari_gcd.operators import backprojection
from napari_gcd.solvers.adu import ADU
from napari_gcd.solvers.inversion import Inversion
from napari_gcd.solvers.mri import MRI

_TURNS = 2.01  # angles that span more are more likely to be degrees
_LOOKED_AT = 8  # views, in which raw counts and the busiest rows are looked for
_STACK = 8  # slices that each thread of the projector holds a copy of
_OVERHANG = 0.15  # of the long line integrals: at the detector's edge, this is more than drift
_ROOM = 0.25  # of the detector, on each side
_LEAST_COUNTS = 100
_HELD_SHARE = 0.05
_HELD_RUN = 8  # columns, so that noise which neighbours share cannot predict a held-out ray


@dataclasses.dataclass(frozen=True, eq=False)
class Scan:
    """`y` and `weights` are on (view, row, column), and may be lazy until the scan is `loaded`."""

    y: Array
    weights: Array
    beam: Beam
    shape: tuple[int, ...]
    """Of the result."""
    is_loaded: bool = False

    solver = "adu"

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
        found = [doubt] if (doubt := about_angles(self.beam.angles)) else []
        middle = self.beam.rows // 2
        if looks_like_counts(self.rows(middle, middle + 1)._glimpse()):
            found.append(
                "The projections look like raw counts, which are highest where there is nothing. "
                "Pass line integrals: -log((counts - dark) / (flat - dark))."
            )
        return found

    def rows(self, first: int, last: int) -> "Scan":
        """Some rows as a scan of their own slices, which for a cone holds only near its middle."""
        index = slice(None), slice(first, last), slice(None)
        weights = None if self.weights is None else crop(self.weights, index)
        beam = self.beam._replace(rows=last - first, center_row=None)
        shape = (last - first, *self.shape[1:]) if len(self.shape) == 3 else self.shape
        return Scan(self.y[index], weights, beam, shape)

    def with_room(self) -> "Scan":
        """If the subject is wider than the detector, a scan with missing rays on both sides, whose
        result is cropped again. What lies outside then has a place, and makes no bright rim."""
        views, beam = np.nan_to_num(self._glimpse(), posinf=0, neginf=0), self.beam
        edge = max(np.median(views[..., 0]), np.median(views[..., -1]))
        margin = min(math.ceil(_ROOM * beam.columns), (beam.widest - beam.columns) // 2)
        if margin < 1 or edge <= _OVERHANG * abs(np.quantile(views, 0.95)):
            return self
        widths = (0, 0), (0, 0), (margin, margin)
        y = np.pad(self.y.astype(self.dtype), widths, constant_values=np.nan)
        weights = None if self.weights is None else np.pad(self.weights, widths)
        wide = beam._replace(columns=y.shape[2], center=beam.center + margin)
        return Scan(y, weights, wide, self.shape)

    def result(self, x: Array) -> Array:
        """A volume on the kernels' axes, in the result's shape."""
        wide, side = self.beam.columns, self.shape[-1]
        kept = slice((wide - side) // 2, (wide + side) // 2)
        return x.reshape(*self.shape[:-2], wide, wide)[..., kept, kept]

    def typical_rows(self, count: int) -> slice:
        """The middle of a cone; or else the rows in which the projections vary most."""
        middle, total = self.beam.center_row, self.beam.rows
        if total <= count:
            return slice(0, total)
        if middle is None:
            spreads = np.nan_to_num(self._glimpse().astype(float), posinf=0, neginf=0).std(
                axis=(0, 2)
            )
            middle = np.convolve(spreads, np.ones(count), "valid").argmax() + (count - 1) / 2
        first = int(np.clip(round(middle - (count - 1) / 2), 0, total - count))
        return slice(first, first + count)

    def loaded(self) -> "Scan":
        """In the host's memory, with a weight for every ray, and zeros for the missing ones."""
        if self.is_loaded:
            return self
        y, weights = _loaded(self.y, self.weights, self.dtype)
        return dataclasses.replace(self, y=y, weights=weights, is_loaded=True)

    def bytes_needed(self) -> int:
        """For the measurements and for the image, without the penalty's dual variables."""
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
        held = random.random((views, 1, columns // run + 2)) < _HELD_SHARE
        places = (np.arange(columns) + random.integers(run, size=(views, 1, 1))) // run
        return np.take_along_axis(held, places, axis=2)[blocks]

    def stiffness(self) -> float:
        """About the diagonal of A'WA."""
        return float(self.weights.mean()) * len(self.y) * 0.7

    def noise(self) -> float:
        """About the standard deviation of a ray of weight 1."""
        y = np.where(self.weights > 0, self.y, np.nan)
        rough = np.abs(np.diff(y, 2)) * np.sqrt(self.weights[..., 1:-1])
        return MEDIAN_TO_SIGMA * float(np.median(rough[rough > 0])) if (rough > 0).any() else 0.0

    def _glimpse(self) -> np.ndarray:
        return checks.on_host(self.y[:: max(1, len(self.y) // _LOOKED_AT)])


@dataclasses.dataclass(frozen=True, eq=False)
class Kspace:
    y: Array
    weights: Array
    shape: tuple[int, ...]
    wavelet_weight: float

    solver = "fista"

    @classmethod
    def of(
        cls, kspace: Any, sampling: FourierSampling, weights: Array | None, wavelet_weight: float
    ) -> "Kspace":
        y, mask = checks.on_host(kspace), sampling.mask
        if y.shape != mask.shape or y.dtype.kind not in "iufc":
            raise ValueError(
                f"The k-space is {y.dtype} of shape {y.shape}. It must be numbers in the mask's "
                f"shape, {mask.shape}. What the mask leaves out is ignored."
            )
        if weights is not None:
            checks.fits("weights", weights := checks.real_array("weights", weights), y.shape)
        dtype = np.result_type(checks.result_dtype(y.real.dtype), np.complex64)
        loaded = _loaded(y, mask if weights is None else mask * checks.on_host(weights), dtype)
        index = (slice(None), None) if y.ndim == 2 else ()
        weight = checks.number("wavelet_weight", wavelet_weight, 0)
        return cls(loaded[0][index], loaded[1][index], y.shape, weight)

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.y.shape

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    def doubts(self) -> list[str]:
        peak = np.unravel_index(np.abs(self.y).argmax(), self.y.shape)
        if all(
            abs(at - size // 2) <= size // 8 for at, size in zip(peak, self.y.shape, strict=True)
        ):
            return [
                "The k-space peaks in its middle, and frequency zero is expected first. "
                "Apply numpy.fft.ifftshift to it and to the mask."
            ]
        return []

    def result(self, x: Array) -> Array:
        return x.reshape(self.shape)

    def loaded(self) -> "Kspace":
        return self

    def bytes_needed(self) -> int:
        return int(20 * self.weights.nbytes)

    def direct(self, kernels: Kernels) -> Array:
        """The image with zeros for the frequencies that are unknown, as are their mirror images."""
        known = self.weights > 0
        mirrored = np.roll(np.flip(known), 1, (0, 1, 2))
        image = np.fft.ifftn(self.y * known * (2 - mirrored), norm="ortho").real
        return kernels.put(image, self.dtype)

    def solver_for(self, penalty: Problem, kernels: Kernels, strength: float) -> Inversion:
        y, weights = (kernels.put(array, array.dtype) for array in (self.y, self.weights))
        return MRI(penalty, kernels, y, weights, self.wavelet_weight)

    def held_out(self, random: np.random.Generator) -> np.ndarray:
        """With their mirror images, which tell the same. The lowest frequencies stay."""
        held = random.random(self.y.shape) < _HELD_SHARE / 2
        squares = sum(f**2 for f in np.meshgrid(*map(np.fft.fftfreq, self.y.shape), indexing="ij"))
        return (held | np.roll(np.flip(held), 1, (0, 1, 2))) & (squares > _HELD_SHARE**2)

    def stiffness(self) -> float:
        return float(self.weights.mean())

    def noise(self) -> float:
        """Not known: what is finest in k-space may be the image."""
        return 0.0


Measurement = Scan | Kspace


def about_angles(angles: np.ndarray) -> str:
    if np.ptp(angles) <= _TURNS * 2 * np.pi:
        return ""
    return (
        f"The angles run from {angles.min():g} to {angles.max():g}, which looks like degrees. "
        "They are taken as radians: convert them with numpy.radians."
    )


def looks_like_counts(views: np.ndarray) -> bool:
    """Line integrals are least at the ends of a row, or if the subject is wider, are small."""
    values = views[np.isfinite(views)]
    if not values.size or values.min() < 0 or np.median(values) <= 0:
        return False
    profile = np.where(np.isfinite(views), views, np.median(values)).mean(axis=(0, 1))
    whole = (
        np.median(values) > _LEAST_COUNTS and (values == np.rint(values)).all() and values.min() > 0
    )
    return bool(whole or min(profile[0], profile[-1]) > 1.02 * profile.mean())


def _loaded(y: Array, weights: Array | None, dtype: np.dtype) -> tuple[Array, Array]:
    if checks.is_dask(y) and checks.is_dask(weights):  # they may come from one file
        import dask

        y, weights = dask.compute(y, weights)
    y, given = (
        checks.on_host(y).astype(dtype, order="C"),
        checks.on_host(1 if weights is None else weights),
    )
    known = np.isfinite(y)
    own = np.zeros(y.shape, y.real.dtype)
    np.copyto(own, given, where=known, casting="unsafe")
    checks.non_negative("weights", own)
    y[own == 0] = 0
    return y, own
