"""Arrays that stay in their files until they are sliced, and can be sent to another process."""

import abc
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.regions import Region

_MAX_GZIP_RATIO = 1032
"""The most bytes that one byte of a deflated stream can stand for."""


class StoredArray(abc.ABC):
    """A read-only array that is read when sliced. A subclass implements `_read`."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.ndim = tuple(map(int, shape)), len(shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    def __getitem__(self, index: Any) -> np.ndarray:
        """Read the pixels at integers and forward slices. Axes that are left out are read whole."""
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        selected = [range(size)[item] for item, size in zip(index, self.shape, strict=True)]
        region = tuple(
            slice(p.start, p.stop) if isinstance(p, range) else slice(p, p + 1) for p in selected
        )
        return self._read(region)[
            tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in selected)
        ]

    @abc.abstractmethod
    def _read(self, index: Region) -> np.ndarray:
        """Read a region, which is a slice with a start and a stop for every axis."""

    def _allocate(self, index: Region) -> np.ndarray:
        """Return an uninitialised array with the shape of the region `index`."""
        return np.empty([max(0, span.stop - span.start) for span in index], self.dtype)


class RawArray(StoredArray):
    """Uncompressed pixels that start at a byte offset in a file, in C or Fortran order."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any, *, fortran: bool = False
    ) -> None:
        super().__init__(shape, dtype)
        self._path, self._offset, self._file_dtype = path.resolve(), int(offset), np.dtype(dtype)
        self._fortran = fortran
        check_size(self._offset + math.prod(self.shape) * self.dtype.itemsize, path.stat().st_size)

    def _read(self, index: Region) -> np.ndarray:
        axis_step = -1 if self._fortran else 1
        index, shape = index[::axis_step], self.shape[::axis_step]
        out = self._allocate(index)
        # Memory pages stay resident while mapped, so map the file afresh about every 16 MB.
        step = max(1, 2**24 // (math.prod(shape[1:]) * self.dtype.itemsize))
        for start in range(0, len(out), step):
            checkpoint()
            mapped = np.memmap(self._path, self._file_dtype, "r", self._offset, shape)
            out[start : start + step] = mapped[index][start : start + step]
        return out.T if self._fortran else out


class PlaneArray(StoredArray):
    """Pixels that a library reads a plane at a time. The first `leading_ndim` axes pick a plane."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, leading_ndim: int) -> None:
        super().__init__(shape, dtype)
        self._path, self._leading_ndim = path.resolve(), leading_ndim

    @abc.abstractmethod
    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        """Yield the whole plane at each of `plane_indices`, which index the leading axes."""

    def _read(self, index: Region) -> np.ndarray:
        out, leading_ndim = self._allocate(index), self._leading_ndim
        plane_indices = list(
            itertools.product(*(range(span.start, span.stop) for span in index[:leading_ndim]))
        )
        for out_index, plane in zip(
            np.ndindex(out.shape[:leading_ndim]), self._read_planes(plane_indices), strict=True
        ):
            checkpoint()
            out[out_index] = plane.reshape(self.shape[leading_ndim:])[index[leading_ndim:]]
        return out


class WithoutAlpha(StoredArray):
    """Another array without its last entry along `axis`: the colours without the opacity."""

    def __init__(self, data: Any, axis: int) -> None:
        super().__init__(tuple(size - (n == axis) for n, size in enumerate(data.shape)), data.dtype)
        self._data = data

    def _read(self, index: Region) -> np.ndarray:
        return np.asarray(self._data[index])


class CalibratedArray(StoredArray):
    """Stored numbers mapped to values by a polynomial, whose `coefficients` start at power 0."""

    def __init__(self, data: Any, coefficients: list[float], dtype: Any) -> None:
        super().__init__(data.shape, dtype)
        self._data, self._coefficients = data, coefficients

    def _read(self, index: Region) -> np.ndarray:
        out = self._allocate(index)
        for plane, stored in zip(np.atleast_2d(out), np.atleast_2d(self._data[index]), strict=True):
            plane[...] = np.polynomial.polynomial.polyval(stored.astype(float), self._coefficients)
        return out


def max_unzipped_size(path: Path) -> int:
    """Return the most bytes that a file can hold: its size, or a bound if the file is gzipped."""
    return path.stat().st_size * (_MAX_GZIP_RATIO if path.suffix.lower() == ".gz" else 1)


def check_size(claimed: int, available: int) -> None:
    """Raise ValueError if a header claims more bytes than are available in its file."""
    if claimed > available:
        raise ValueError(
            f"Its header claims {claimed:,} bytes, and the file can hold {available:,}. "
            "It is truncated or damaged: copy it again."
        )
