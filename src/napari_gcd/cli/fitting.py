"""Fitting the user's options to one file: which axes are smoothed, and how far apart pixels are."""

from typing import Any

from napari_gcd.files.picture import SPACE, UNKNOWN, Picture
from napari_gcd.model.axes import lettered
from napari_gcd.model.settings import Settings


def fitted(
    picture: Picture, saved: dict[str, Any], flags: dict[str, Any], layout: str | None
) -> tuple[Picture, Settings]:
    """The picture with every axis named, and its settings. `flags` override what was `saved`."""
    ndim = len(picture.axes)
    if layout is not None:
        if len(layout) != ndim or len(set(layout)) < ndim or not set(layout) <= set("TCZYXS"):
            raise ValueError(
                f"--layout must give {ndim} different letters of TCZYXS, "
                f"for the shape {picture.data.shape}."
            )
        picture = picture.named(layout)
    if "axes" in flags:  # the saved spacing belongs to the saved axes
        saved = {
            name: value for name, value in saved.items() if name not in ("spacing", "channel_axis")
        }
    options = saved | flags
    axes, channel_axis = options.get("axes"), options.get("channel_axis")
    if isinstance(axes, str):
        picture = _named(picture, (), channel_axis, sure=False)
        if not set(axes) <= set(picture.names):
            raise ValueError(
                f"Its axes are {picture.names}, so --axes {axes} does not fit. See also --layout."
            )
        axes = tuple(map(picture.names.index, axes))
    for axis in (*(axes or ()), *([] if channel_axis is None else [channel_axis])):
        if not -ndim <= axis < ndim:
            raise ValueError(
                f"Its axes are {picture.names}, so there is no axis {axis}. Pass --axes."
            )
    axes = axes and tuple(axis % ndim for axis in axes)
    channel_axis = None if channel_axis is None else channel_axis % ndim
    picture = _named(picture, axes or (), channel_axis, sure=bool(axes))

    names = picture.names
    if not axes:
        axes = tuple(n for n, name in enumerate(names) if name in SPACE and n != channel_axis)
    elif "axes" not in flags and any(names[axis] not in SPACE for axis in axes):
        raise ValueError(
            f"The settings smooth the axes {axes}, but this file's are {names}. "
            "Pass --axes to say which to smooth."
        )
    if channel_axis is None:
        channel_axis = next(
            (names.index(n) for n in "CS" if n in names and names.index(n) not in axes), None
        )
    # Saved axes with no spacing mean that spacing was switched off.
    if options.get("spacing") is None and not ("spacing" in saved and saved.get("axes")):
        along = [picture.axes[axis].in_unit(picture.axis("X").unit) for axis in axes]
        if all(axis.step and axis.name in SPACE for axis in along):
            options["spacing"] = tuple(axis.step for axis in along)
    return picture, Settings.of(options | {"axes": axes, "channel_axis": channel_axis})


def _named(
    picture: Picture, axes: tuple[int, ...], channel_axis: int | None, *, sure: bool
) -> Picture:
    """Name the axes that the file does not, if the user's `axes` make it `sure` what they are."""
    names, shape = picture.names, picture.data.shape
    doubtful = [n for n, name in enumerate(names) if name == UNKNOWN and shape[n] > 1]
    if not sure and set(doubtful) - {channel_axis}:
        stacks = "ZYX for a volume or TYX for a time series"
        example = stacks if len(names) == 3 else "TCZYX"[-len(names) :]
        raise ValueError(
            f"It does not say what its axes are: {names}, of shape {shape}. Name them with "
            f"--layout, such as {example}, or pass --axes."
        )
    return picture.named(lettered(names, axes, channel_axis, "TCZ"))
