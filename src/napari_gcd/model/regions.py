"""Boxes within an image."""

from napari_gcd.model.checks import Array

Region = tuple[slice, ...]
"""A slice for each axis, with both ends set."""


def whole(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.stop - cut.start for cut in region)


def corner_of(region: Region) -> tuple[int, ...]:
    return tuple(cut.start for cut in region)


def within(region: Region, outer: Region) -> Region:
    """`region` as an index into ``image[outer]``."""
    pairs = zip(region, outer, strict=True)
    return tuple(slice(cut.start - out.start, cut.stop - out.start) for cut, out in pairs)


def overlap(region: Region, other: Region) -> Region:
    """Return what two regions share. It is empty along an axis where they do not meet."""
    ends = (
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(region, other, strict=True)
    )
    return tuple(slice(start, max(start, stop)) for start, stop in ends)


def grown(region: Region, margins: dict[int, int], shape: tuple[int, ...]) -> Region:
    """`region` with `margins` around it, by axis, as far as an image of `shape` allows."""
    return tuple(
        slice(max(0, cut.start - margins.get(n, 0)), min(shape[n], cut.stop + margins.get(n, 0)))
        for n, cut in enumerate(region)
    )


def crop(array: Array, index: Region) -> Array:
    """``array[index]`` for an array that only broadcasts to the image being indexed."""
    array = array[(None,) * (len(index) - array.ndim)] if array.ndim < len(index) else array
    own = zip(index, array.shape, strict=True)
    return array[tuple(cut if size > 1 else slice(None) for cut, size in own)]
