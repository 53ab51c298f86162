"""A picture in the form that napari's `add_image` takes. Nothing here imports napari."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_gcd.files import formats, scans
from napari_gcd.files.image_file import COLOURS, NAMES, ImageFile, SeveralSeries
from napari_gcd.model.checks import Array
from napari_gcd.reconstruction.raw_scan import corrected

PATH = "napari-gcd file"
"""The key in a layer's metadata for the file that this package opened it from."""
SCAN = "napari-gcd scan"
"""The key for what is known of a layer of line integrals, such as its `angles` and `weights`."""
_COLOURS = "green", "magenta", "cyan", "yellow", "red", "blue"
_BLACK = "000000"
_READ_WHOLE = 2**30


def lazily(path: Path, like: ImageFile) -> Array:
    """The pixels of a file that was written from `like`, with the axes in its order."""
    image_file = formats.read(path)
    names = like.names if "S" in image_file.names else like.colours_as_channels().names
    added = [n for n, name in enumerate(image_file.names) if name not in names]
    order = [*added, *(image_file.names.index(name) for name in names)]
    return _as_dask(image_file).transpose(order)[(0,) * len(added)]


def layer_arguments(image_file: ImageFile, path: Path, most: int = _READ_WHOLE) -> dict[str, Any]:
    """Arguments for `add_image`, with X last and one unit for space. Lazy above `most` bytes."""
    order = sorted(range(len(image_file.axes)), key=lambda n: "ZYXS".find(image_file.names[n]))
    small = math.prod(image_file.data.shape) * image_file.data.dtype.itemsize <= most
    data = (image_file.data[:] if small else _as_dask(image_file)).transpose(order)
    rgb = image_file.names[order[-1]] == "S" and data.shape[-1] in (3, 4)
    axes = [image_file.axes[n] for n in order[: len(order) - rgb]]
    axes = [axis.in_unit(image_file.axis("X").unit) for axis in axes]
    return {
        "data": data,
        "name": formats.split_name(path)[0],
        "rgb": rgb,
        "scale": [axis.step or 1 for axis in axes],
        "translate": [axis.origin for axis in axes],
        "units": [axis.unit or "pixel" for axis in axes],
        "axis_labels": [
            str(n - len(axes)) if a.name == "?" else a.name.lower() for n, a in enumerate(axes)
        ],
        "metadata": {PATH: str(path.resolve())},
    }


def scan_layer(path: Path) -> dict[str, Any]:
    """Arguments for `add_image`: the line integrals of a raw scan, with what else it knows."""
    raw = scans.read(path)
    y, weights, notice = corrected(raw)
    known = {"angles": raw.angles, "weights": weights, "pixel": raw.pixel, "notice": notice}
    own = {name: value for name, value in known.items() if value is not None}
    return {
        "data": y,
        "name": formats.split_name(path)[0],
        "rgb": False,
        "metadata": {PATH: str(path.resolve()), SCAN: own},
    }


def reader_for(path: str | list[str]) -> Callable[[str], list[tuple[Any, ...]]] | None:
    """napari's hook for File > Open. Several files as one stack are left to other readers."""
    return layers_in if isinstance(path, str) and Path(path).is_file() else None


def layers_in(name: str) -> list[tuple[Any, ...]]:
    """A layer for each channel of each series."""
    path, layers = Path(name), []
    try:
        pictures = [formats.read(path)]
    except SeveralSeries as several:
        pictures = [formats.read(path, series) for series in range(several.count)]
    for series, image_file in enumerate(pictures):
        arguments = layer_arguments(image_file, path, _READ_WHOLE // len(pictures))
        arguments["name"] += f" ({series})" * bool(series)
        arguments["visible"] = series == 0  # the others would cover it, and all be read
        layers += [
            (each.pop("data"), each, "image") for each in _channels(arguments, image_file.metadata)
        ]
    return layers


def _channels(arguments: dict[str, Any], metadata: dict[str, Any]) -> list[dict[str, Any]]:
    labels = arguments["axis_labels"]
    if "c" not in labels or len(labels) < 3 or arguments["rgb"]:
        return [arguments]
    axis = labels.index("c")
    count = arguments["data"].shape[axis]
    for name in ("scale", "translate", "units", "axis_labels"):
        arguments[name] = [value for n, value in enumerate(arguments[name]) if n != axis]
    layers = [
        arguments | {"data": arguments["data"][(slice(None),) * axis + (n,)]} for n in range(count)
    ]
    names, colours = metadata.get(NAMES, ()), metadata.get(COLOURS, ())
    if len(set(colours)) != count or _BLACK in colours:  # they would not tell the channels apart
        colours = ()
    for n, layer in enumerate(layers if count > 1 else ()):
        layer["name"] += f" {names[n]}" if len(names) == count and names[n] else f" c{n}"
        layer["metadata"] = dict(layer["metadata"])
        colour = f"#{colours[n]}" if colours else _COLOURS[n % len(_COLOURS)]
        layer |= {"colormap": colour, "blending": "additive"}
    return layers


def _as_dask(image_file: ImageFile) -> Array:
    chunks = [{"X": 2048, "Y": 2048, "Z": 8, "S": -1}.get(name, 1) for name in image_file.names]
    meta = np.empty((0,) * len(chunks), image_file.data.dtype)
    return da.from_array(image_file.data, tuple(chunks), name=False, fancy=False, meta=meta)
