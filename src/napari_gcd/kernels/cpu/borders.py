"""Indices beyond the border of an image, for use within kernels."""

from collections.abc import Iterator

from napari_gcd.kernels.jit import Index, Variable, loop, minimum, when, where


def mirror_index(at: Index, size: Index) -> Index:
    """Reflect the index `at` into range(size). The edge pixel repeats, so -1 becomes 0."""
    index = Variable(at)
    with when((at < 0) | (at >= size)):
        folded = at % (2 * size)
        index.value = minimum(folded, 2 * size - 1 - folded)
    return index.value


def loop_outside(lo: Index, hi: Index, length: Index) -> Iterator[Index]:
    """Loop over the indices of range(length) that are not in range(lo, hi)."""
    for n in loop(lo + length - hi):
        yield where(n < lo, n, n - lo + hi)
