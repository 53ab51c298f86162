"""From a layer to a `Picture` that can be written, and back."""

import math
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_gcd.files import formats
from napari_gcd.files.picture import SPACE, Axis, Picture, turn_of, unit_named
from napari_gcd.model.axes import kind_of
from napari_gcd.model.checks import Array
from napari_gcd.widget.requests import Request

PATH = "napari-gcd file"
"""The key in a layer's metadata for the file that this package opened it from."""
_READ_WHOLE = 2**30


def picture_of(request: Request) -> Picture:
    """The source layer of `request`, with a letter for each axis and its place in the world."""
    source, settings = request.tag, request.settings
    layer, names = source.layer, _letters(source.names, settings.axes or (), settings.channel_axis)
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    linear = np.transpose([layer.data_to_world(unit) - origin for unit in np.eye(layer.ndim)])
    steps = np.linalg.norm(linear, axis=0)
    axes = [
        Axis(name, float(step), unit_named(unit), float(at))
        for name, step, unit, at in zip(names, steps, layer.units, origin, strict=False)
    ]
    present = [n for n, name in enumerate(SPACE) if name in names]
    own, direction = [names.index(SPACE[n]) for n in present], np.eye(3)
    direction[np.ix_(present, present)] = (linear / steps)[np.ix_(own, own)]
    return Picture(
        source.data, (*axes, *[Axis("S")] * source.rgb), turn_of(direction), source.alpha
    )


def _letter(label: str) -> str | None:
    if label.upper() in tuple(SPACE):
        return label.upper()
    return "S" if label == "rgb" else {"time": "T", "channel": "C"}.get(kind_of(label) or "")


def _letters(labels: list[str], smoothed: Any, channel_axis: int | None) -> str:
    """Labels are believed. Nameless axes are space if they are smoothed, and then what is left."""
    letters = [_letter(label) for label in labels]
    for axis in sorted(range(len(labels)), key=lambda n: (n not in smoothed, -n)):
        if letters[axis] is None:
            wishes = "XYZ" if axis in smoothed else "CT" if axis == channel_axis else "ZTC"
            letters[axis] = next((letter for letter in wishes if letter not in letters), "?")
    return "".join(letter or "?" for letter in letters)


def lazily(path: Path, like: Picture) -> Array:
    """The pixels of a file that was written from `like`, with the axes in its order."""
    picture = formats.read(path)
    names = like.names if "S" in picture.names else like.colours_as_channels().names
    return _as_dask(picture).transpose([picture.names.index(name) for name in names])


def layer_arguments(picture: Picture, path: Path) -> dict[str, Any]:
    """Arguments for `add_image`, with X last, and one unit for all of space."""
    order = sorted(range(len(picture.axes)), key=lambda n: "ZYXS".find(picture.names[n]))
    small = math.prod(picture.data.shape) * picture.data.dtype.itemsize <= _READ_WHOLE
    data = (picture.data[:] if small else _as_dask(picture)).transpose(order)
    rgb = picture.names[order[-1]] == "S" and data.shape[-1] in (3, 4)
    axes = [picture.axes[n] for n in order[: len(order) - rgb]]
    axes = [axis.in_unit(picture.axis("X").unit) for axis in axes]
    return {
        "data": data,
        "name": formats.split(path)[0],
        "rgb": rgb,
        "scale": [axis.step or 1 for axis in axes],
        "translate": [axis.origin for axis in axes],
        "units": [axis.unit or "pixel" for axis in axes],
        "axis_labels": [
            str(n - len(axes)) if a.name == "?" else a.name.lower() for n, a in enumerate(axes)
        ],
        "metadata": {PATH: str(path.resolve())},
    }


def _as_dask(picture: Picture) -> Array:
    chunks = [{"X": 2048, "Y": 2048, "Z": 8, "S": -1}.get(name, 1) for name in picture.names]
    meta = np.empty((0,) * len(chunks), picture.data.dtype)
    return da.from_array(picture.data, tuple(chunks), name=False, fancy=False, meta=meta)
