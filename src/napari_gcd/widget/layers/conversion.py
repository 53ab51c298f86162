"""From a layer to an `ImageFile` that can be written."""

from pathlib import Path

import numpy as np

from napari_gcd.files import formats
from napari_gcd.files.image_file import ImageFile, direction_or_none, optics_metadata
from napari_gcd.model.axes import SPACE, Axis, fill_axis_letters, kind_of
from napari_gcd.model.units import unit_named
from napari_gcd.reader import OPTICS_KEY
from napari_gcd.widget.worker.requests import Request


def image_file_of(request: Request) -> ImageFile:
    """Return the source of `request` as an `ImageFile`, with axis letters and world geometry."""
    source, settings = request.source, request.settings
    layer, names = source.layer, "".join(map(_axis_letter, source.names))
    if (joint_axis := settings.joint_axis) not in (
        None,
        settings.channel_axis,
    ) and "T" not in names:
        names = "".join(
            "T" if (n, name) == (joint_axis, "?") else name for n, name in enumerate(names)
        )
    names = fill_axis_letters(names, settings.axes or (), settings.channel_axis, "ZTC")
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    linear = np.transpose([layer.data_to_world(unit) - origin for unit in np.eye(layer.ndim)])
    steps = np.linalg.norm(linear, axis=0)
    axes = [
        Axis(name, float(step), unit_named(unit), float(offset))
        for name, step, unit, offset in zip(names, steps, layer.units, origin, strict=False)
    ]
    if request.spacing_unit is not None and not source.calibrated:
        for axis, step in zip(settings.axes or (), settings.spacing or (), strict=True):
            axes[axis] = axes[axis]._replace(step=step, unit=request.spacing_unit or None)
    space_axes = [n for n, name in enumerate(SPACE) if name in names]
    layer_axes, direction = [names.index(SPACE[n]) for n in space_axes], np.eye(3)
    direction[np.ix_(space_axes, space_axes)] = (linear / steps)[np.ix_(layer_axes, layer_axes)]
    return ImageFile(
        source.data,
        (*axes, *[Axis("S")] * source.rgb),
        direction_or_none(direction),
        source.alpha,
        metadata=optics_metadata(layer.metadata.get(OPTICS_KEY, [])),
    )


def _axis_letter(label: str) -> str:
    """Return the file's axis letter for a napari axis label, or "?" if the label suggests none."""
    if label.upper() in tuple(SPACE):
        return label.upper()
    return "S" if label == "rgb" else {"time": "T", "channel": "C"}.get(kind_of(label) or "", "?")


def axes_in_file(path: str, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """Return the axes of the file at `path`, converted to the unit of its X axis.

    Return () if the file cannot be read, or if its shape is not the layer's `shape`, with or
    without the axes of length 1.
    """
    try:
        image_file = formats.read(Path(path), 0)
    except (OSError, ValueError, ImportError):
        return ()
    layer_axes = [
        n
        for n, size in enumerate(image_file.data.shape)
        if size > 1 or image_file.data.shape == shape
    ]
    if tuple(image_file.data.shape[n] for n in layer_axes) != shape:
        return ()
    return tuple(image_file.axes[n].in_unit(image_file.axis("X").unit) for n in layer_axes)
