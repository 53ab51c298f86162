"""Blur, as convolution or as a sparse matrix."""

import functools
from typing import Any

import numpy as np

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.layout import Layout
from napari_gcd.model.operator import Blur
from napari_gcd.model.psf import PSF, MatrixPSF

_DIRECT_TAPS = 800
"""Beyond this many taps, FFTs are faster."""
_SEPARATE_TAPS = 49  # with fewer, one pass over the image is quicker than one for each axis


def operator_for(psf: PSF, layout: Layout, y: Array, kernels: Kernels, *, complete: bool) -> Blur:
    blur: Blur
    if isinstance(psf, MatrixPSF):
        blur = Matrix(psf.matrix.tocsr(), y.dtype, kernels)
    else:
        # Along an axis of length one, every tap meets the same pixel.
        dead = tuple(
            n for n, axis in enumerate(layout.axes) if axis not in layout.nonsingleton_axes
        )
        factors = [factor.sum(axis=dead) for factor in psf.factors(layout.given_axes)]
        index = tuple(None if axis is None else slice(None) for axis in layout.kernel_axes)
        lines = [line for each in factors for line in _separated(np.asarray(each)[index], y.dtype)]
        blur = Convolution(lines, y.dtype, kernels)
    return blur if complete else Masked(blur, kernels.xp.isfinite(y), y.dtype, kernels)


def _separated(taps: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """A line for each axis if `taps` is their product to within rounding, as a Gaussian is."""
    axes = {axis for axis, size in enumerate(taps.shape) if size > 1}
    if len(axes) < 2 or taps.size < _SEPARATE_TAPS:
        return [taps]
    lines = [taps.sum(axis=tuple(axes - {axis}), keepdims=True) for axis in sorted(axes)]
    lines[1:] = [line / taps.sum() for line in lines[1:]]
    error = np.abs(functools.reduce(np.multiply, lines) - taps).sum() / np.abs(taps).sum()
    return lines if error <= 4 * np.finfo(dtype).eps else [taps]


class Convolution:
    """Kernels applied in turn, with reflected borders."""

    def __init__(self, factors: list[np.ndarray], dtype: np.dtype, kernels: Kernels) -> None:
        self._factors, self._dtype, self._kernels = factors, dtype, kernels
        self._taps = [
            [kernels.put(np.ascontiguousarray(t), dtype) for t in (np.flip(f), f)] for f in factors
        ]
        self._spectra: dict[int, Array] = {}

    def forward(self, x: Array) -> Array:
        for taps, _ in self._taps:
            x = self._correlate(x, taps, tuple(-((n - 1) // 2) for n in taps.shape), x.shape, True)
        return x

    def adjoint(self, r: Array) -> Array:
        for factor, (_, taps) in zip(self._factors, self._taps, strict=True):
            before = tuple((n - 1) // 2 for n in taps.shape)
            if all(
                n % 2 and np.array_equal(factor, np.flip(factor, a))
                for a, n in enumerate(taps.shape)
            ):
                r = self._correlate(r, taps, tuple(-n for n in before), r.shape, True)
                continue
            # Spread r past the borders, then fold back what the reflection took from inside.
            sizes = r.shape
            wide = tuple(size + n - 1 for size, n in zip(sizes, taps.shape, strict=True))
            r = self._correlate(r, taps, tuple(1 - n for n in taps.shape), wide, False)
            for axis in range(3):
                r = _folded(r.swapaxes(0, axis), before[axis], sizes[axis]).swapaxes(0, axis)
            r = self._kernels.xp.ascontiguousarray(r)
        return r

    def magnitudes(self) -> Blur:
        if all(factor.min() >= 0 for factor in self._factors):
            return self
        return Convolution([np.abs(factor) for factor in self._factors], self._dtype, self._kernels)

    def _correlate(
        self, x: Array, taps: Array, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
    ) -> Array:
        if taps.size <= _DIRECT_TAPS:
            return self._kernels.correlate(x, taps, start, shape, reflect)
        from scipy.fft import next_fast_len

        kernels, xp = self._kernels, self._kernels.xp
        lengths = [size + n - 1 for size, n in zip(shape, taps.shape, strict=True)]
        margins = [
            (-at, n + at - size) for at, n, size in zip(start, lengths, x.shape, strict=True)
        ]
        fast = [next_fast_len(n, real=True) for n in lengths]
        if id(taps) not in self._spectra:
            self._spectra[id(taps)] = xp.conj(kernels.rfftn(taps, fast))
        padded = xp.pad(x, margins, mode="symmetric" if reflect else "constant")
        whole = kernels.irfftn(kernels.rfftn(padded, fast) * self._spectra[id(taps)], fast)
        return xp.ascontiguousarray(whole[tuple(slice(n) for n in shape)], dtype=self._dtype)


def _folded(wide: Array, before: int, size: int) -> Array:
    """The adjoint of padding the first axis by reflection. It overwrites `wide`."""
    inside = wide[before : before + size]
    for tile in range(-before // size, -(-(len(wide) - before) // size)):
        lo, hi = max(0, before + tile * size), min(len(wide), before + (tile + 1) * size)
        if tile and lo < hi:
            at = lo - before - tile * size
            (inside[::-1] if tile % 2 else inside)[at : at + hi - lo] += wide[lo:hi]
    return inside


class Matrix:
    def __init__(self, matrix: Any, dtype: np.dtype, kernels: Kernels) -> None:
        self._matrix, self._dtype, self._kernels = matrix, dtype, kernels
        self._products = [kernels.multiplier(m, dtype) for m in (matrix, matrix.T.tocsr())]

    def forward(self, x: Array) -> Array:
        return self._products[0](x)

    def adjoint(self, r: Array) -> Array:
        return self._products[1](r)

    def magnitudes(self) -> Blur:
        return (
            self
            if self._matrix.data.min() >= 0
            else Matrix(abs(self._matrix), self._dtype, self._kernels)
        )


class Masked:
    """An operator without the missing pixels. Each row is scaled up for the taps that it loses."""

    def __init__(self, blur: Blur, present: Array, dtype: np.dtype, kernels: Kernels) -> None:
        self._blur, self._present, self._dtype, self._kernels = blur, present, dtype, kernels
        mask, size = present.astype(dtype), blur.magnitudes()
        whole, kept = size.forward(kernels.xp.ones_like(mask)), size.forward(mask)
        self._scale = mask * whole / kernels.xp.maximum(kept, 1e-6 * float(whole.max()))

    def forward(self, x: Array) -> Array:
        return self._scale * self._blur.forward(self._kernels.xp.where(self._present, x, 0))

    def adjoint(self, r: Array) -> Array:
        return self._blur.adjoint(self._scale * r) * self._present

    def magnitudes(self) -> Blur:
        size = self._blur.magnitudes()
        return (
            self if size is self._blur else Masked(size, self._present, self._dtype, self._kernels)
        )
