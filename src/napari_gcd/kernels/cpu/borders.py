"""Indices beyond the border of an image, for use within kernels."""

from collections.abc import Iterator

from napari_gcd.kernels.jit import Index, Variable, loop, minimum, when, where


def mirrored(at: Index, size: Index) -> Index:
    place = Variable(at)
    with when((at < 0) | (at >= size)):
        folded = at % (2 * size)
        place.value = minimum(folded, 2 * size - 1 - folded)
    return place.value


def outside(lo: Index, hi: Index, length: Index) -> Iterator[Index]:
    """A loop over all of range(length) but that from `lo` to `hi`."""
    for n in loop(lo + length - hi):
        yield where(n < lo, n, n - lo + hi)
