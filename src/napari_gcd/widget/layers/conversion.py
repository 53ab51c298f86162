"""From a layer to a `ImageFile` that can be written."""

from pathlib import Path

import numpy as np

from napari_gcd.files import formats
from napari_gcd.files.image_file import ImageFile, turn_of
from napari_gcd.model.axes import SPACE, Axis, fill_axis_letters, kind_of
from napari_gcd.model.units import unit_named
from napari_gcd.widget.worker.requests import Request


def image_file_of(request: Request) -> ImageFile:
    """The source layer of `request`, with a letter for each axis and its place in the world."""
    source, settings = request.source, request.settings
    layer, names = source.layer, "".join(map(_letter, source.names))
    names = fill_axis_letters(names, settings.axes or (), settings.channel_axis, "ZTC")
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    linear = np.transpose([layer.data_to_world(unit) - origin for unit in np.eye(layer.ndim)])
    steps = np.linalg.norm(linear, axis=0)
    axes = [
        Axis(name, float(step), unit_named(unit), float(at))
        for name, step, unit, at in zip(names, steps, layer.units, origin, strict=False)
    ]
    if request.spacing_unit is not None and not source.calibrated:
        for axis, step in zip(settings.axes or (), settings.spacing or (), strict=True):
            axes[axis] = axes[axis]._replace(step=step, unit=request.spacing_unit or None)
    present = [n for n, name in enumerate(SPACE) if name in names]
    own, direction = [names.index(SPACE[n]) for n in present], np.eye(3)
    direction[np.ix_(present, present)] = (linear / steps)[np.ix_(own, own)]
    return ImageFile(
        source.data, (*axes, *[Axis("S")] * source.rgb), turn_of(direction), source.alpha
    )


def _letter(label: str) -> str:
    if label.upper() in tuple(SPACE):
        return label.upper()
    return "S" if label == "rgb" else {"time": "T", "channel": "C"}.get(kind_of(label) or "", "?")


def axes_in_file(path: str, shape: tuple[int, ...]) -> tuple[Axis, ...]:
    """The axes of a file that a layer of `shape` was opened from, in one unit, or none."""
    try:
        image_file = formats.read(Path(path), 0)
    except (OSError, ValueError, ImportError):
        return ()
    kept = [
        n
        for n, size in enumerate(image_file.data.shape)
        if size > 1 or image_file.data.shape == shape
    ]
    if tuple(image_file.data.shape[n] for n in kept) != shape:
        return ()
    return tuple(image_file.axes[n].in_unit(image_file.axis("X").unit) for n in kept)
