"""Fitting the user's options to one file: which axes are smoothed, and how far apart pixels are."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_gcd.files.image_file import ImageFile
from napari_gcd.model.axes import SPACE, UNKNOWN, fill_axis_letters, spacing_of
from napari_gcd.model.settings import Settings

_OTHER_SPACING = (
    "Its own spacing, {}, is used in place of that in the settings. To use that, pass --spacing {}."
)
_NO_SPACING = (
    "It gives no pixel size along {}, so all are taken to be equal. If not, pass --spacing."
)


def fitted(
    image_file: ImageFile, saved: dict[str, Any], flags: dict[str, Any], layout: str | None
) -> tuple[ImageFile, Settings, str]:
    """The picture with every axis named, its settings and any warning. Flags override `saved`."""
    ndim = len(image_file.axes)
    if layout is not None:
        if len(layout) != ndim or len(set(layout)) < ndim or not set(layout) <= set("TCZYXS"):
            raise ValueError(
                f"--layout must give {ndim} different letters of TCZYXS, "
                f"for the shape {image_file.data.shape}."
            )
        image_file = image_file.named(layout).replace(
            alpha=image_file.alpha and layout.find("S") == image_file.names.find("S")
        )
    if "axes" in flags:  # the saved spacing belongs to the saved axes
        saved = {
            name: value for name, value in saved.items() if name not in ("spacing", "channel_axis")
        }
    options = saved | flags
    axes, channel_axis = options.get("axes"), options.get("channel_axis")
    if isinstance(axes, str):
        image_file = _named(image_file, (), channel_axis, sure=set(axes) <= set(image_file.names))
        if not set(axes) <= set(image_file.names):
            raise ValueError(
                f"Its axes are {image_file.names}, so --axes {axes} does not fit. See also --layout."
            )
        axes = tuple(map(image_file.names.index, axes))
    for axis in (*(axes or ()), *([] if channel_axis is None else [channel_axis])):
        if not -ndim <= axis < ndim:
            raise ValueError(
                f"Its axes are {image_file.names}, so there is no axis {axis}. Pass --axes."
            )
    axes = axes and tuple(axis % ndim for axis in axes)
    channel_axis = None if channel_axis is None else channel_axis % ndim
    image_file = _named(image_file, axes or (), channel_axis, sure=bool(axes))

    names = image_file.names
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
    own = spacing_of([image_file.axes[axis] for axis in axes], image_file.axis("X").unit)
    warning, wanted = "", options.get("spacing")
    settings = Settings.of(options | {"axes": axes, "channel_axis": channel_axis})
    if flags.get("spacing") is not None:
        image_file = _spaced(image_file, axes, settings.spacing or ())
    elif not own and wanted is None and image_file.axis("X").unit:
        lacking = [
            names[axis] for axis in axes if names[axis] in SPACE and not image_file.axes[axis].step
        ]
        warning = _NO_SPACING.format(", ".join(lacking)) if lacking else ""
    elif own and wanted is None:
        # Saved axes with no spacing mean that spacing was switched off.
        if not ("spacing" in saved and saved.get("axes")):
            settings = settings.replace(spacing=own)
    elif own and wanted is not None and not _same_ratios(own, wanted):
        settings = settings.replace(spacing=own)
        warning = _OTHER_SPACING.format(own, ",".join(map(str, wanted)))
    return image_file, settings, warning


def _same_ratios(a: Sequence[float], b: Sequence[float]) -> bool:
    return len(a) == len(b) and np.allclose(np.divide(a, a[-1]), np.divide(b, b[-1]), rtol=1e-4)


def _spaced(image_file: ImageFile, axes: tuple[int, ...], spacing: Sequence[float]) -> ImageFile:
    """With the pixel size that the user gave. One whose entry for X is 1 gives only the ratios."""
    given, x = dict(zip(axes, spacing, strict=False)), image_file.axis("X")
    factor = (x.step or 1) if given.get(image_file.names.find("X")) == 1 else 1
    sized = tuple(
        axis.in_unit(x.unit)._replace(step=factor * given[n], unit=x.unit)
        if n in given and axis.name in SPACE
        else axis
        for n, axis in enumerate(image_file.axes)
    )
    # The source's own header would bring its old size back.
    native = {key: value for key, value in image_file.native.items() if key not in ("nifti", "mrc")}
    return image_file.replace(axes=sized, native=native)


def _named(
    image_file: ImageFile, axes: tuple[int, ...], channel_axis: int | None, *, sure: bool
) -> ImageFile:
    """Name the axes that the file does not, if the user's `axes` make it `sure` what they are."""
    names, shape = image_file.names, image_file.data.shape
    doubtful = [n for n, name in enumerate(names) if name == UNKNOWN and shape[n] > 1]
    if not sure and set(doubtful) - {channel_axis}:
        stacks = "ZYX for a volume or TYX for a time series"
        example = stacks if len(names) == 3 else "TCZYX"[-len(names) :]
        raise ValueError(
            f"It does not say what its axes are: {names}, of shape {shape}. Name them with "
            f"--layout, such as {example}, or pass --axes."
        )
    return image_file.named(fill_axis_letters(names, axes, channel_axis, "TCZ"))
