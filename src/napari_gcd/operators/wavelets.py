"""Haar's orthonormal wavelet transform. An axis is halved for as long as its length is even."""

from collections.abc import Iterator

from napari_gcd.model.checks import Array

_ROOT_HALF = 0.5**0.5


class Haar:
    """An `Operator`. It is orthonormal, so its adjoint is its inverse."""

    def forward(self, x: Array) -> Array:
        x = x.copy()
        for band in _bands(x):
            sums, differences = band[::2] + band[1::2], band[::2] - band[1::2]
            band[: len(sums)], band[len(sums) :] = _ROOT_HALF * sums, _ROOT_HALF * differences
        return x

    def adjoint(self, r: Array) -> Array:
        x = r.copy()
        for band in reversed(list(_bands(x))):
            half = len(band) // 2
            sums, differences = _ROOT_HALF * band[:half], _ROOT_HALF * band[half:]
            band[::2], band[1::2] = sums + differences, sums - differences
        return x


def _bands(x: Array) -> Iterator[Array]:
    """Yield a view of the band that each step of the transform halves, with that axis first."""
    while axes := [axis for axis, size in enumerate(x.shape) if size % 2 == 0]:
        yield from (x.swapaxes(0, axis) for axis in axes)
        x = x[tuple(slice(size if size % 2 else size // 2) for size in x.shape)]
