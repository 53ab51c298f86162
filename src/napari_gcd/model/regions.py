"""Boxes within an image."""

from napari_gcd.model.checks import Array

Region = tuple[slice, ...]
"""A slice for each axis, with both ends set."""


def whole(shape: tuple[int, ...]) -> Region:
    """Return the region that covers an image of `shape`."""
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)


def corner_of(region: Region) -> tuple[int, ...]:
    return tuple(span.start for span in region)


def relative_to(region: Region, outer: Region) -> Region:
    """Return `region` as an index into ``image[outer]``."""
    pairs = zip(region, outer, strict=True)
    return tuple(slice(span.start - base.start, span.stop - base.start) for span, base in pairs)


def intersect(region: Region, other: Region) -> Region:
    """Return the intersection of two regions. It is empty along an axis where they do not meet."""
    ends = (
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, other, strict=True)
    )
    return tuple(slice(start, max(start, stop)) for start, stop in ends)


def expand(region: Region, margins: dict[int, int], shape: tuple[int, ...]) -> Region:
    """Return `region` with `margins` around it, by axis, as far as an image of `shape` allows."""
    return tuple(
        slice(max(0, span.start - margins.get(n, 0)), min(shape[n], span.stop + margins.get(n, 0)))
        for n, span in enumerate(region)
    )


def crop(array: Array, index: Region) -> Array:
    """Return ``array[index]`` for an array that only broadcasts to the image being indexed."""
    array = array[(None,) * (len(index) - array.ndim)] if array.ndim < len(index) else array
    pairs = zip(index, array.shape, strict=True)
    return array[tuple(span if size > 1 else slice(None) for span, size in pairs)]
