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
# With fewer taps than this, one pass over the image is quicker than one pass for each axis.
_MIN_SEPARABLE_TAPS = 49


def operator_for(psf: PSF, layout: Layout, y: Array, kernels: Kernels, *, complete: bool) -> Blur:
    """Return the blur by `psf` for the part `y`. `complete` says that no pixel is missing."""
    blur: Blur
    if isinstance(psf, MatrixPSF):
        blur = Matrix(psf.matrix.tocsr(), y.dtype, kernels)
    else:
        factors = factors_on_kernel_axes(psf, layout, y.dtype)
        blur = Convolution([_folded(taps, y.shape) for taps in factors], y.dtype, kernels)
    return blur if complete else Masked(blur, kernels.xp.isfinite(y), y.dtype, kernels)


def factors_on_kernel_axes(psf: PSF, layout: Layout, dtype: np.dtype) -> list[np.ndarray]:
    """Return 3D kernels that make up `psf` when they are applied in turn."""
    # Along an axis of length one, every tap meets the same pixel.
    singleton_axes = tuple(
        n for n, axis in enumerate(layout.axes) if axis not in layout.nonsingleton_axes
    )
    factors = [factor.sum(axis=singleton_axes) for factor in psf.factors(layout.user_axes)]
    index = tuple(None if axis is None else slice(None) for axis in layout.kernel_axes)
    return [taps for kernel in factors for taps in _separate(np.asarray(kernel)[index], dtype)]


def _folded(taps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a kernel of at most twice `shape` that does what `taps` do to a reflected image.

    Such an image repeats after twice its length, so taps that far apart meet the same pixel.
    """
    for axis, size in enumerate(shape):
        if (count := taps.shape[axis]) > 2 * size + 1:
            at = (np.arange(count) - count // 2 + size) % (2 * size)
            folding = np.eye(2 * size + 1)[at]
            taps = np.moveaxis(np.tensordot(taps, folding, (axis, 0)), -1, axis)
    return taps


def _separate(taps: np.ndarray, dtype: np.dtype) -> list[np.ndarray]:
    """Return a 1D kernel for each axis if `taps` is their product, and otherwise ``[taps]``.

    The product need only match to within rounding, as a Gaussian's does.
    """
    axes = {axis for axis, size in enumerate(taps.shape) if size > 1}
    if len(axes) < 2 or taps.size < _MIN_SEPARABLE_TAPS:
        return [taps]
    factors = [taps.sum(axis=tuple(axes - {axis}), keepdims=True) for axis in sorted(axes)]
    factors[1:] = [factor / taps.sum() for factor in factors[1:]]
    error = np.abs(functools.reduce(np.multiply, factors) - taps).sum() / np.abs(taps).sum()
    return factors if error <= 4 * np.finfo(dtype).eps else [taps]


class Convolution:
    """Convolution with each of `factors` in turn, with reflected borders."""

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
            left_margins = tuple((n - 1) // 2 for n in taps.shape)
            # With a symmetric kernel of odd size, the convolution is its own adjoint.
            if all(
                n % 2 and np.array_equal(factor, np.flip(factor, a))
                for a, n in enumerate(taps.shape)
            ):
                r = self._correlate(r, taps, tuple(-n for n in left_margins), r.shape, True)
                continue
            # Spread r past the borders, then fold back what the reflection took from inside.
            sizes = r.shape
            padded_shape = tuple(size + n - 1 for size, n in zip(sizes, taps.shape, strict=True))
            r = self._correlate(r, taps, tuple(1 - n for n in taps.shape), padded_shape, False)
            for axis in range(3):
                r = _fold_borders(r.swapaxes(0, axis), left_margins[axis], sizes[axis])
                r = r.swapaxes(0, axis)
            r = self._kernels.xp.ascontiguousarray(r)
        return r

    def magnitudes(self) -> Blur:
        if all(factor.min() >= 0 for factor in self._factors):
            return self
        return Convolution([np.abs(factor) for factor in self._factors], self._dtype, self._kernels)

    def _correlate(
        self, x: Array, taps: Array, start: tuple[int, ...], shape: tuple[int, ...], reflect: bool
    ) -> Array:
        """Return what `Kernels.correlate` does, by FFT if there are many taps."""
        if taps.size <= _DIRECT_TAPS:
            return self._kernels.correlate(x, taps, start, shape, reflect)
        from scipy.fft import next_fast_len

        kernels, xp = self._kernels, self._kernels.xp
        lengths = [size + n - 1 for size, n in zip(shape, taps.shape, strict=True)]
        margins = [
            (-offset, n + offset - size)
            for offset, n, size in zip(start, lengths, x.shape, strict=True)
        ]
        fft_shape = [next_fast_len(n, real=True) for n in lengths]
        if id(taps) not in self._spectra:
            self._spectra[id(taps)] = xp.conj(kernels.rfftn(taps, fft_shape))
        padded = xp.pad(x, margins, mode="symmetric" if reflect else "constant")
        correlated = kernels.irfftn(
            kernels.rfftn(padded, fft_shape) * self._spectra[id(taps)], fft_shape
        )
        return xp.ascontiguousarray(correlated[tuple(slice(n) for n in shape)], dtype=self._dtype)


def _fold_borders(padded: Array, before: int, size: int) -> Array:
    """Return the adjoint of padding the first axis by reflection, and overwrite `padded`.

    The unpadded array has `size` entries along that axis, and starts at index `before`.
    """
    inside = padded[before : before + size]
    for reflection in range(-before // size, -(-(len(padded) - before) // size)):
        lo = max(0, before + reflection * size)
        hi = min(len(padded), before + (reflection + 1) * size)
        if reflection and lo < hi:
            start = lo - before - reflection * size
            (inside[::-1] if reflection % 2 else inside)[start : start + hi - lo] += padded[lo:hi]
    return inside


class Matrix:
    """A blur that multiplies the flattened image by a SciPy sparse matrix."""

    def __init__(self, matrix: Any, dtype: np.dtype, kernels: Kernels) -> None:
        self._matrix, self._dtype, self._kernels = matrix, dtype, kernels
        self._products = [kernels.multiplier(m, dtype) for m in (matrix, matrix.T.tocsr())]

    def forward(self, x: Array) -> Array:
        return self._products[0](x)

    def adjoint(self, r: Array) -> Array:
        return self._products[1](r)

    def magnitudes(self) -> Blur:
        if self._matrix.data.min() >= 0:
            return self
        return Matrix(abs(self._matrix), self._dtype, self._kernels)


class Masked:
    """A blur that leaves out missing pixels. Each row is scaled up for the taps that it loses."""

    def __init__(self, blur: Blur, valid: Array, dtype: np.dtype, kernels: Kernels) -> None:
        self._blur, self._valid, self._dtype, self._kernels = blur, valid, dtype, kernels
        mask, magnitudes = valid.astype(dtype), blur.magnitudes()
        row_sums = magnitudes.forward(kernels.xp.ones_like(mask))
        valid_sums = magnitudes.forward(mask)
        self._scale = mask * row_sums / kernels.xp.maximum(valid_sums, 1e-6 * float(row_sums.max()))

    def forward(self, x: Array) -> Array:
        return self._scale * self._blur.forward(self._kernels.xp.where(self._valid, x, 0))

    def adjoint(self, r: Array) -> Array:
        return self._blur.adjoint(self._scale * r) * self._valid

    def magnitudes(self) -> Blur:
        magnitudes = self._blur.magnitudes()
        if magnitudes is self._blur:
            return self
        return Masked(magnitudes, self._valid, self._dtype, self._kernels)
