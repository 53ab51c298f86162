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

_BEST_GZIP = 1032
"""The most bytes that one byte of a deflated stream can stand for."""


class Stored(abc.ABC):
    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.ndim = tuple(map(int, shape)), len(shape)
        self.dtype = np.dtype(dtype).newbyteorder("=")

    def __getitem__(self, index: Any) -> np.ndarray:
        """Takes integers and forward slices. Axes that are left out are taken whole."""
        index = index if isinstance(index, tuple) else (index,)
        index += (slice(None),) * (self.ndim - len(index))
        picks = [range(size)[cut] for cut, size in zip(index, self.shape, strict=True)]
        box = tuple(
            slice(p.start, p.stop) if isinstance(p, range) else slice(p, p + 1) for p in picks
        )
        return self._read(box)[
            tuple(slice(None, None, p.step) if isinstance(p, range) else 0 for p in picks)
        ]

    @abc.abstractmethod
    def _read(self, index: Region) -> np.ndarray: ...

    def _empty(self, index: Region) -> np.ndarray:
        return np.empty([max(0, cut.stop - cut.start) for cut in index], self.dtype)


class Raw(Stored):
    """Uncompressed pixels in C order, or in Fortran's."""

    def __init__(
        self, path: Path, offset: int, shape: tuple[int, ...], dtype: Any, *, fortran: bool = False
    ) -> None:
        super().__init__(shape, dtype)
        self._path, self._offset, self._stored = path.resolve(), int(offset), np.dtype(dtype)
        self._fortran = fortran
        check_size(self._offset + math.prod(self.shape) * self.dtype.itemsize, path.stat().st_size)

    def _read(self, index: Region) -> np.ndarray:
        flip = -1 if self._fortran else 1
        index, shape = index[::flip], self.shape[::flip]
        out = self._empty(index)
        # Pages stay resident for as long as they are mapped, so each map is used for little.
        step = max(1, 2**24 // (math.prod(shape[1:]) * self.dtype.itemsize))
        for at in range(0, len(out), step):
            checkpoint()
            mapped = np.memmap(self._path, self._stored, "r", self._offset, shape)
            out[at : at + step] = mapped[index][at : at + step]
        return out.T if self._fortran else out


class Planes(Stored):
    """Pixels that a library gives a plane at a time. The first `leading` axes say which plane."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, leading: int) -> None:
        super().__init__(shape, dtype)
        self._path, self._leading = path.resolve(), leading

    @abc.abstractmethod
    def _planes(self, places: list[tuple[int, ...]]) -> Iterator[np.ndarray]: ...

    def _read(self, index: Region) -> np.ndarray:
        out, leading = self._empty(index), self._leading
        places = list(itertools.product(*(range(cut.start, cut.stop) for cut in index[:leading])))
        for at, plane in zip(np.ndindex(out.shape[:leading]), self._planes(places), strict=True):
            checkpoint()
            out[at] = plane.reshape(self.shape[leading:])[index[leading:]]
        return out


class Colours(Stored):
    """The first entries along one axis of another array: colours without their opacity."""

    def __init__(self, data: Any, axis: int) -> None:
        super().__init__(tuple(size - (n == axis) for n, size in enumerate(data.shape)), data.dtype)
        self._data = data

    def _read(self, index: Region) -> np.ndarray:
        return np.asarray(self._data[index])


class Calibrated(Stored):
    """The values that stored numbers stand for, by a polynomial with the lowest power first."""

    def __init__(self, data: Any, coefficients: list[float], dtype: Any) -> None:
        super().__init__(data.shape, dtype)
        self._data, self._coefficients = data, coefficients

    def _read(self, index: Region) -> np.ndarray:
        out = self._empty(index)
        for plane, stored in zip(np.atleast_2d(out), np.atleast_2d(self._data[index]), strict=True):
            plane[...] = np.polynomial.polynomial.polyval(stored.astype(float), self._coefficients)
        return out


def room_in(path: Path) -> int:
    """The most bytes that a file can hold, once it is unzipped."""
    return path.stat().st_size * (_BEST_GZIP if path.suffix.lower() == ".gz" else 1)


def check_size(claimed: int, present: int) -> None:
    if claimed > present:
        raise ValueError(
            f"Its header claims {claimed:,} bytes, and the file can hold {present:,}. "
            "It is truncated or damaged: copy it again."
        )
