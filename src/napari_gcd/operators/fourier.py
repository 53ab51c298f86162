"""The unitary Fourier transform of a real image, which MRI samples."""

from typing import Any

from napari_gcd.model.checks import Array


class Fourier:
    """`xp` is NumPy or CuPy. Images are real, so the adjoint keeps the real part."""

    def __init__(self, xp: Any) -> None:
        self._fft = xp.fft

    def forward(self, x: Array) -> Array:
        return self._fft.fftn(x, norm="ortho")

    def adjoint(self, r: Array) -> Array:
        return self._fft.ifftn(r, norm="ortho").real
