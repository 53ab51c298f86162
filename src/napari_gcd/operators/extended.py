"""A blur whose subject extends beyond the image, so that the image's edges need no guess."""

import functools

import numpy as np
import scipy

from napari_gcd.kernels.interface import Kernels
from napari_gcd.model.checks import Array
from napari_gcd.model.wiener import Triple
from napari_gcd.operators.blur import Convolution

_MAX_DIRECT_TAPS = 200
"""With more taps than this in all the factors, FFTs are faster."""
SEAM = 16
"""In pixels. Under FFTs, the margins at the two ends of an axis are one. It is this much wider than
the PSF's radius, so that the two ends share only the PSF's faint tail."""


class Extended:
    """The blur by `factors`, from a subject of `subject_shape` to an image of `shape`.

    The image's pixels lie at the index `inside` of the subject.
    """

    def __init__(
        self, factors: list[np.ndarray], shape: Triple, dtype: np.dtype, kernels: Kernels
    ) -> None:
        self._kernels, self._dtype = kernels, dtype
        self.gain = float(np.prod([factor.sum() for factor in factors]))
        radii = np.sum([np.array(factor.shape) // 2 for factor in factors], axis=0)
        self._direct: Convolution | None = None
        if sum(factor.size for factor in factors) <= _MAX_DIRECT_TAPS:
            self._direct = Convolution(factors, dtype, kernels)
            sizes, starts = np.add(shape, 2 * radii), radii
        else:
            taps = _within_reach(functools.reduce(scipy.signal.fftconvolve, factors), shape)
            radii = np.array(taps.shape) // 2
            lengths = np.add(shape, np.minimum(2 * radii, radii + SEAM))
            lengths = np.maximum(lengths, taps.shape).tolist()
            sizes = np.array([scipy.fft.next_fast_len(n, real=True) for n in lengths])
            starts = (sizes - shape) // 2
            centred = np.zeros(sizes, dtype)
            centred[np.ix_(*(np.arange(n) - n // 2 for n in taps.shape))] = taps
            self._spectrum = kernels.rfftn(kernels.put(centred, dtype), sizes.tolist())
            self._conjugate = kernels.xp.conj(self._spectrum)
        self.subject_shape = tuple(sizes.tolist())
        self.inside = tuple(slice(at, at + n) for at, n in zip(starts.tolist(), shape, strict=True))

    def forward(self, x: Array) -> Array:
        blurred = self._direct.forward(x) if self._direct else self._filter(x, self._spectrum)
        return self._kernels.xp.ascontiguousarray(blurred[self.inside])

    def adjoint(self, r: Array) -> Array:
        padded = self._kernels.xp.zeros(self.subject_shape, self._dtype)
        padded[self.inside] = r
        if self._direct:
            return self._direct.adjoint(padded)
        return self._filter(padded, self._conjugate)

    def extend(self, image: Array) -> Array:
        """Return a subject that continues `image` with the values at its edges."""
        pairs = zip(self.inside, self.subject_shape, strict=True)
        return self._kernels.xp.pad(image, [(s.start, n - s.stop) for s, n in pairs], mode="edge")

    def _filter(self, x: Array, spectrum: Array) -> Array:
        transform = self._kernels.rfftn(x, self.subject_shape)
        transform *= spectrum
        return self._kernels.irfftn(transform, self.subject_shape).astype(self._dtype, copy=False)


def _within_reach(taps: np.ndarray, shape: Triple) -> np.ndarray:
    """Return `taps`, with the same sum, less those that reach further than `shape`."""
    spans = [
        slice(max(n // 2 - size + 1, 0), n // 2 + size)
        for n, size in zip(taps.shape, shape, strict=True)
    ]
    kept = taps[tuple(spans)]
    return kept * (taps.sum() / kept.sum()) if kept.sum() > 0 else taps
