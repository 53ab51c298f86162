"""How a scan was taken. The four classes are public, and `Beam` is how the kernels see them."""

import dataclasses
import math
import sys
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model import checks
from napari_gcd.model.checks import Array

# The source must be this many half diagonals of the volume from the axis. Any nearer, and a voxel's
# footprint on the detector has no bound.
_MIN_CLEARANCE = 1.05
# The most detector heights that the source may travel in a turn. Beyond that, a slice is seen for
# under 36 degrees.
_MAX_PITCH_RATIO = 10


class Beam(NamedTuple):
    """A geometry for projections of one shape, with lengths in voxels."""

    angles: np.ndarray
    rows: int
    columns: int
    center: float
    distance: float | None = None
    """The distance from the source to the axis. None for a parallel beam."""
    center_row: float | None = None
    """A cone's row that is level with the source. None if each row is a scan of its own slice."""
    feed_per_radian: float = 0.0
    """Slices that a cone's source travels for each radian."""
    padding: int = 0
    """The number of slices beyond those that the rows and the source's travel call for."""
    z_offset: float = 0.0
    """The distance from the middle of the volume to the middle of the source's travel."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the projections: (views, rows, columns)."""
        return len(self.angles), self.rows, self.columns

    @property
    def pitch(self) -> float:
        """The number of slices that the source travels in a turn, in either direction."""
        return abs(self.feed_per_radian) * 2 * math.pi

    @property
    def travel(self) -> int:
        """The number of slices that the source travels in the whole scan."""
        return (
            round(abs(self.feed_per_radian) * float(np.ptp(self.angles)))
            if self.feed_per_radian
            else 0
        )

    @property
    def slices(self) -> int:
        return self.rows + self.travel + self.padding

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """The volume's shape on the kernels' axes, where a single slice is (y, 1, x)."""
        side, slices = self.columns, self.slices
        return (side, 1, side) if slices == 1 else (slices, side, side)

    @property
    def taps(self) -> int:
        """The most columns, or rows, that one voxel's footprint covers."""
        if self.distance is None:
            return 2
        sine = self.columns / math.sqrt(2) / self.distance
        return math.ceil(2 / (1 - sine) / math.sqrt(1 - sine**2))

    @property
    def max_columns(self) -> int:
        """The most columns for which the source stays clear of the volume."""
        return (
            sys.maxsize
            if self.distance is None
            else int(self.distance * math.sqrt(2) / _MIN_CLEARANCE)
        )

    @property
    def short_scan(self) -> float:
        """The smallest range of angles that measures every line in a slice."""
        return math.pi + 2 * float(np.abs(self.fan_angles()).max())

    def source_heights(self) -> np.ndarray:
        """Return, for each view of a cone, the slice that is level with the source."""
        from_middle = self.angles - (self.angles.min() + self.angles.max()) / 2
        return (self.slices - 1) / 2 + self.z_offset + self.feed_per_radian * from_middle

    def fan_angles(self) -> np.ndarray:
        """Return the angle between each column's ray and the central ray."""
        return np.arctan((np.arange(self.columns) - self.center) / (self.distance or math.inf))

    def obliquity(self) -> np.ndarray | None:
        """Return each ray's length over that of its projection onto a slice, by (row, column).

        The result is None unless the beam is a cone.
        """
        if self.center_row is None or self.distance is None:
            return None
        heights = np.arange(self.rows)[:, None] - self.center_row
        return np.hypot(1, heights * np.cos(self.fan_angles()) / self.distance)


class Rays(NamedTuple):
    """The state of each ray in ADU, the solver by alternating dual updates.

    Each array but `majorizer` has the projections' shape.
    """

    y: Array
    weights: Array
    majorizer: Array
    """A_g A_g' 1 for each view g. Unless the beam is a cone, one row stands for all."""
    duals: Array


@dataclasses.dataclass(frozen=True, eq=False)
class _Rotation:
    """The base of the scan geometries. It validates their angles and their other fields."""

    angles: Any

    def __post_init__(self) -> None:
        angles = np.array(checks.on_host(checks.real_array("angles", self.angles)), np.float64)
        if angles.ndim != 1 or not np.isfinite(angles).all():
            raise ValueError("angles must be a list of finite numbers, one for each projection.")
        angles.flags.writeable = False
        object.__setattr__(self, "angles", angles)
        for name, value in list(vars(self).items())[1:]:
            if name.startswith("center"):
                value = None if value is None else checks.number(name, value)
            elif name == "pitch":
                value = checks.number(name, value)
            else:
                value = checks.number(name, value, 0, above=name != "detector_distance")
            object.__setattr__(self, name, value)


@dataclasses.dataclass(frozen=True, eq=False)
class ParallelBeam(_Rotation):
    """Parallel rays, as at a synchrotron.

    `angles` are in radians, one for each projection. `center` is the detector column of the axis,
    by default the middle. With h = (columns - 1) / 2, pixel [r, c] is seen at the angle a in
    column center + (c - h) cos a + (h - r) sin a.
    """

    center: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class FanBeam(_Rotation):
    """Rays from a point to a flat detector, with each row a scan of its own slice.

    Both distances run from the axis, in the unit of `pixel_size`, the detector's pitch. A voxel is
    a detector pixel scaled to the axis. At angle 0 the source is below the image. The rest is as
    in `ParallelBeam`.
    """

    source_distance: float
    detector_distance: float
    pixel_size: float = 1.0
    center: float | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class ConeBeam(FanBeam):
    """As `FanBeam`, but the rays spread over the rows too. The ray at right angles to the axis
    passes through the middle of the volume, and hits `center_row`, by default the middle one.

    In a helical scan that ray moves towards later slices by `pitch` for each turn, in the unit of
    `pixel_size`, and is at the middle halfway through. The angles must then not wrap at a turn.
    The volume has a slice for each row, and one more for each voxel that the source travels.
    """

    center_row: float | None = None
    pitch: float = 0.0


@dataclasses.dataclass(frozen=True, eq=False)
class FourierSampling:
    """The samples of a real image's unitary Fourier transform where `mask` is true, as in MRI.

    The order is that of ``numpy.fft.fftn(image, norm="ortho")``, with frequency zero first.
    """

    mask: Any

    def __post_init__(self) -> None:
        mask = checks.on_host(checks.real_array("mask", self.mask))
        if mask.ndim not in (2, 3) or not np.isin(mask, (0, 1)).all() or not mask.any():
            raise ValueError("mask must be a 2D or 3D array of booleans, some of them true.")
        object.__setattr__(self, "mask", mask.astype(bool))


Scanner = ParallelBeam | FanBeam


def voxel_size(geometry: FanBeam) -> float:
    """Return the size of a detector pixel when it is scaled to the axis."""
    source = geometry.source_distance
    return geometry.pixel_size * source / (source + geometry.detector_distance)


def beam_of(geometry: Scanner, rows: int, columns: int) -> Beam:
    """Return the `Beam` for a detector of `rows` by `columns`, or raise if the two conflict."""
    center = (columns - 1) / 2 if geometry.center is None else geometry.center
    if not -0.5 <= center <= columns - 0.5:
        raise ValueError(
            f"center={center:g} is off the detector. Give the column of the axis, from 0 to "
            f"{columns - 1}, and not its offset from the middle."
        )
    beam = Beam(geometry.angles, rows, columns, center)
    if isinstance(geometry, FanBeam):
        beam = beam._replace(distance=(distance := geometry.source_distance / voxel_size(geometry)))
        if columns > beam.max_columns:
            raise ValueError(
                f"The source is {distance:.3g} voxels from the axis, which is within a volume "
                f"{columns} wide. Give both distances and pixel_size in one unit."
            )
    if isinstance(geometry, ConeBeam):
        center_row = geometry.center_row
        if center_row is not None and not -0.5 <= center_row <= rows - 0.5:
            raise ValueError(
                f"center_row={center_row:g} is off the detector. Give the row that is level with "
                f"the source, from 0 to {rows - 1}."
            )
        beam = beam._replace(
            center_row=(rows - 1) / 2 if center_row is None else center_row,
            feed_per_radian=geometry.pitch / voxel_size(geometry) / (2 * math.pi),
        )
        if beam.pitch > _MAX_PITCH_RATIO * rows:
            raise ValueError(
                f"The source travels {beam.pitch:.3g} voxels in a turn, and the detector is "
                f"{rows} high. Give pitch in the unit of pixel_size."
            )
    return beam
