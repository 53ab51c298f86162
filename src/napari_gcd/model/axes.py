"""Telling space from time and channels, by the names of axes and failing that by their sizes."""

from collections.abc import Sequence

_KINDS = {
    "space": ("x", "y", "z", "depth", "plane", "slice", "row", "col", "column", "height", "width"),
    "time": ("t", "time", "frame", "frames", "timepoint"),
    "channel": ("c", "ch", "channel", "channels", "s", "rgb", "color", "colour"),
}
_MOST_CHANNELS = 4


def kind_of(name: str) -> str | None:
    """ "space", "time" or "channel", or None for a name that tells nothing."""
    return next((kind for kind, names in _KINDS.items() if name.strip().lower() in names), None)


def fill_axis_letters(
    names: str, smoothed: Sequence[int], channel_axis: int | None, others: str
) -> str:
    """`names` with a letter for each "?": space if it is smoothed, else the next of `others`."""
    letters = list(names)
    for axis in sorted(range(len(names)), key=lambda n: (n not in smoothed, -n)):
        if letters[axis] == "?":
            free = "XYZ" if axis in smoothed else "CT" if axis == channel_axis else others
            letters[axis] = next((letter for letter in free if letter not in letters), "?")
    return "".join(letters)


def guess_axes(shape: Sequence[int], names: Sequence[str]) -> tuple[tuple[int, ...], int | None]:
    """The axes to smooth together, and the channel axis. A short nameless axis is channels."""
    kinds = [kind_of(name) for name in names]
    spatial = [axis for axis, kind in enumerate(kinds) if kind == "space"]
    nameless = [axis for axis, kind in enumerate(kinds) if kind is None]
    long = [axis for axis in nameless if shape[axis] > _MOST_CHANNELS]
    axes = (long + spatial)[-3:]
    for spare in (nameless, range(len(shape))):
        axes += [axis for axis in reversed(spare) if axis not in axes][: max(0, 2 - len(axes))]
    channels = [axis for axis, kind in enumerate(kinds) if kind == "channel"]
    channels = [axis for axis in nameless if axis not in long] + channels
    channels = [axis for axis in channels if axis not in axes and shape[axis] > 1]
    return tuple(sorted(axes)), channels[-1] if channels else None
