"""The forms of a point-spread function (PSF): Gaussian widths, optics, a kernel and a matrix."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from napari_gcd.model import checks, diffraction, optics
from napari_gcd.model.checks import Array
from napari_gcd.model.optics import Optics

_GAUSSIAN_TRUNCATE = 4.0  # standard deviations, as in scipy.ndimage.gaussian_filter
# A sum below this fraction of the sum of the absolute values is only float32's rounding of zero.
_ZERO_SUM = 1e-6
_MAX_SAMPLING = 100  # a pixel this many times the resolution, or its inverse, is in another unit


class PSF(abc.ABC):
    """The blur of one channel. It acts on the smoothed axes."""

    shift_invariant: ClassVar[bool] = True
    """Whether the blur is the same everywhere, and so also applies to a tile or a crop."""

    @property
    @abc.abstractmethod
    def option(self) -> Any:
        """The value of the option `psf` that gives this PSF."""

    @property
    @abc.abstractmethod
    def gain(self) -> float:
        """The factor by which the blur scales a constant image, on average and without sign."""

    @property
    @abc.abstractmethod
    def non_negative(self) -> bool: ...

    @abc.abstractmethod
    def check(self, shape: tuple[int, ...]) -> None:
        """Raise ValueError unless this PSF is a valid blur for smoothed axes of `shape`."""

    @abc.abstractmethod
    def to_json(self) -> Any:
        """Return what a settings file stores, or None if the PSF belongs to one image."""

    def factors(self, user_axes: tuple[int, ...]) -> list[np.ndarray]:
        """Return kernels that make up a shift-invariant PSF when they are applied in turn.

        `user_axes` are the smoothed axes in the user's order. The kernels have the image's order.
        """
        raise NotImplementedError

    def in_image_order(self, user_axes: tuple[int, ...]) -> "PSF":
        """Return the same PSF for a job that lists the smoothed axes in ascending order."""
        return self

    def radii(self, ndim: int) -> list[int]:
        """Return how many pixels the blur reaches along each of `ndim` axes."""
        shapes = np.array([factor.shape for factor in self.factors(tuple(range(ndim)))])
        return (shapes // 2).sum(axis=0).tolist()

    def sharpness(self, ndim: int) -> float:
        """Return 1 for no blur, and about the inverse of the width in pixels for a wide one."""
        return min(1.0, self._energy(ndim) / self.gain**2) ** (1 / ndim)

    def _energy(self, ndim: int) -> float:
        """Return the sum of the squares of the weights that make up one blurred pixel."""
        return math.prod(float(np.sum(factor**2)) for factor in self.factors(tuple(range(ndim))))


@dataclasses.dataclass(frozen=True)
class GaussianPSF(PSF):
    widths: tuple[float, ...]
    """Standard deviations in pixels: one for all the smoothed axes, or one for each."""

    gain = 1.0
    non_negative = True

    @property
    def option(self) -> tuple[float, ...]:
        return self.widths

    def check(self, shape: tuple[int, ...]) -> None:
        if len(self.widths) not in (1, len(shape)):
            raise ValueError(
                f"psf gives {len(self.widths)} Gaussian widths. Give one, or one for each of the "
                f"{len(shape)} smoothed axes. To pass a kernel, make it a NumPy array."
            )

    def to_json(self) -> list[float]:
        return list(self.widths)

    def factors(self, user_axes: tuple[int, ...]) -> list[np.ndarray]:
        widths = self.widths * len(user_axes) if len(self.widths) == 1 else self.widths
        return [
            gaussian_taps(width).reshape([-1 if n == axis else 1 for n in sorted(user_axes)])
            for axis, width in zip(user_axes, widths, strict=True)
        ]

    def in_image_order(self, user_axes: tuple[int, ...]) -> "GaussianPSF":
        if len(self.widths) != len(user_axes):
            return self
        return GaussianPSF(tuple(self.widths[n] for n in np.argsort(user_axes)))


@dataclasses.dataclass(frozen=True, eq=False)
class KernelPSF(PSF):
    """An array that is applied as `scipy.ndimage.convolve` does with mode "reflect"."""

    kernel: np.ndarray

    @classmethod
    def normalised(cls, image: Array) -> "KernelPSF":
        """Return the PSF that a file or a layer shows, scaled to sum to 1 if that is possible."""
        kernel = checks.on_host(checks.real_array("psf", image)).astype(np.float64)
        return cls(kernel / total if np.isfinite(total := kernel.sum()) and total else kernel)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KernelPSF) and np.array_equal(self.kernel, other.kernel)

    @property
    def option(self) -> np.ndarray:
        return self.kernel

    @property
    def gain(self) -> float:
        return abs(float(self.kernel.sum()))

    @property
    def non_negative(self) -> bool:
        return bool(self.kernel.min() >= 0)

    def check(self, shape: tuple[int, ...]) -> None:
        if self.kernel.ndim != len(shape):
            raise ValueError(
                f"psf has {self.kernel.ndim} dimension(s), but {len(shape)} axes are smoothed. "
                "Give it one dimension for each, or choose other axes."
            )
        _check_weights(self.kernel.astype(np.float64))

    def to_json(self) -> dict[str, Any]:
        return {"kernel": self.kernel.tolist()}

    def factors(self, user_axes: tuple[int, ...]) -> list[np.ndarray]:
        return [self.kernel.astype(np.float64)]


@dataclasses.dataclass(frozen=True)
class OpticalPSF(PSF):
    """The PSF of `optics`, on the voxels of the option `spacing`."""

    optics: Optics
    spacing: tuple[float, ...] | None = None
    planes: int | None = dataclasses.field(default=None, compare=False)
    """The depth of the whole image, to which the PSF is cut. A subject in the middle of the stack
    then keeps its total light."""

    gain = 1.0
    non_negative = True

    @property
    def option(self) -> Optics:
        return self.optics

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2:
            raise ValueError("Optics describe a plane or a volume, but only one axis is smoothed.")
        if self.spacing is None:
            raise ValueError(
                "Optics need the size of a voxel. Give spacing in microns, such as "
                f"{(0.3, 0.1, 0.1)[-len(shape) :]}."
            )
        airy_radius = 0.61 * self.optics.wavelength / self.optics.na
        if not 1 / _MAX_SAMPLING < self.spacing[-1] / airy_radius < _MAX_SAMPLING:
            raise ValueError(
                f"A pixel of {self.spacing[-1]:g} microns does not suit optics that resolve "
                f"{airy_radius:.2g} microns. Give spacing in microns."
            )

    def to_json(self) -> dict[str, Any]:
        return {"optics": optics.to_json(self.optics)}

    def factors(self, user_axes: tuple[int, ...]) -> list[np.ndarray]:
        assert self.spacing
        return [
            diffraction.kernel(self.optics, self.spacing, self.planes).transpose(
                np.argsort(user_axes)
            )
        ]

    def in_image_order(self, user_axes: tuple[int, ...]) -> PSF:
        return KernelPSF(self.factors(user_axes)[0])


@dataclasses.dataclass(frozen=True, eq=False)
class MatrixPSF(PSF):
    """A SciPy sparse matrix that acts on the smoothed axes, flattened in C order."""

    matrix: Any

    shift_invariant = False

    @property
    def option(self) -> Any:
        return self.matrix

    @property
    def gain(self) -> float:
        return abs(float(self.matrix.sum())) / int(self.matrix.shape[0])

    @property
    def non_negative(self) -> bool:
        return bool(self.matrix.tocsr().min() >= 0)

    def check(self, shape: tuple[int, ...]) -> None:
        matrix, size = self.matrix, math.prod(shape)
        if matrix.shape != (size, size) or matrix.dtype.kind not in "biuf":
            raise ValueError(
                f"A sparse psf must be real and {size} by {size}, a row and a column for each "
                f"pixel of {shape}, not {matrix.dtype} and {matrix.shape[0]} by {matrix.shape[1]}."
            )
        _check_weights(matrix.tocsr().data)

    def to_json(self) -> None:
        return None

    def _energy(self, ndim: int) -> float:
        return float(self.matrix.tocsr().power(2).sum()) / int(self.matrix.shape[0])


def from_option(name: str, value: Any) -> PSF | tuple[PSF, ...]:
    """Convert the option `psf`, as a user or a settings file gives it.

    A sequence of `Optics`, or of their saved forms, has one for each channel.
    """
    if isinstance(value, PSF):
        return value
    if isinstance(value, Optics):
        return OpticalPSF(value)
    if isinstance(value, dict) and list(value) == ["optics"]:
        return OpticalPSF(Optics(**value["optics"]))
    if isinstance(value, list | tuple) and any(isinstance(v, PSF | Optics | dict) for v in value):
        return tuple(psf for item in value for psf in checks.as_tuple(from_option(name, item)))
    if isinstance(value, str):
        raise TypeError(
            f"psf must be Optics, a Gaussian's widths or an array, not {value!r}. Only the command "
            "reads optics and beads from files."
        )
    if hasattr(value, "tocsr"):
        return MatrixPSF(value)
    if isinstance(value, dict) and list(value) == ["kernel"]:
        return KernelPSF(checks.real_array(name, value["kernel"]))
    array = checks.on_host(checks.real_array(name, value))
    if array.ndim == 0 or (array.ndim == 1 and isinstance(value, list | tuple)):
        widths = (checks.number("A width in psf", width, 0) for width in array.reshape(-1))
        return GaussianPSF(tuple(widths))
    return KernelPSF(array)


def with_spacing(value: PSF | tuple[PSF, ...], spacing: Any) -> PSF | tuple[PSF, ...]:
    """Return the option `psf` with any optics on voxels of `spacing`."""
    return _map_optics(value, lambda psf: dataclasses.replace(psf, spacing=spacing))


def with_planes(value: PSF | tuple[PSF, ...], planes: int) -> PSF | tuple[PSF, ...]:
    """Return the option `psf` with any optics cut to so many `planes`, unless they are cut."""
    return _map_optics(value, lambda psf: dataclasses.replace(psf, planes=psf.planes or planes))


def _map_optics(value: Any, function: Callable[[OpticalPSF], OpticalPSF]) -> Any:
    if isinstance(value, tuple):
        return tuple(_map_optics(item, function) for item in value)
    return function(value) if isinstance(value, OpticalPSF) else value


def as_option(value: PSF | tuple[PSF, ...]) -> Any:
    """Return the option `psf` as a user would give it."""
    if not isinstance(value, tuple):
        return value.option
    return [psf.option if isinstance(psf, OpticalPSF) else psf.to_json() for psf in value]


def gaussian_taps(width: float) -> np.ndarray:
    """Return the taps of a Gaussian whose standard deviation is `width` pixels."""
    radius = int(_GAUSSIAN_TRUNCATE * width + 0.5)
    if radius == 0:
        return np.ones(1)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return taps / taps.sum()


def _check_weights(weights: np.ndarray) -> None:
    if not np.isfinite(weights).all():
        raise ValueError("psf holds NaN or Inf. Replace those entries, for instance by 0.")
    if abs(weights.sum()) <= _ZERO_SUM * np.abs(weights).sum():
        raise ValueError("psf sums to zero, so it is no blur. Pass one that sums to about 1.")
