"""Image files as arguments for napari's `add_image`. Nothing here imports napari."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from napari_gcd.files import formats, scans
from napari_gcd.files.image_file import (
    CHANNEL_COLOURS,
    CHANNEL_NAMES,
    OPTICS,
    ImageFile,
    SeveralSeries,
)
from napari_gcd.model.checks import Array
from napari_gcd.reconstruction.raw_scan import to_line_integrals

PATH_KEY = "napari-gcd file"
"""The key in a layer's metadata for the file that this package opened it from."""
OPTICS_KEY = "napari-gcd optics"
"""The key in a layer's metadata for what its file says of the optics of each of its channels."""
SCAN_KEY = "napari-gcd scan"
"""The key in a layer's metadata for its CT scan's details, such as `angles` and `weights`."""
_DEFAULT_COLORMAPS = "green", "magenta", "cyan", "yellow", "red", "blue"
_BLACK = "000000"
_MAX_EAGER_BYTES = 2**30
"""An image up to this size is read into memory at once. A larger one becomes a Dask array."""


def read_back_lazily(path: Path, source: ImageFile) -> Array:
    """Return the file written from `source` as a Dask array, with the axis order of `source`."""
    image_file = formats.read(path)
    names = source.names if "S" in image_file.names else source.colours_as_channels().names
    added_axes = [n for n, name in enumerate(image_file.names) if name not in names]
    order = [*added_axes, *(image_file.names.index(name) for name in names)]
    return _as_dask(image_file).transpose(order)[(0,) * len(added_axes)]


def layer_arguments(
    image_file: ImageFile, path: Path, max_eager_bytes: int = _MAX_EAGER_BYTES
) -> dict[str, Any]:
    """Return the arguments for `add_image`, with X as the last spatial axis and one unit for space.

    The data is a Dask array if the image is larger than `max_eager_bytes`.
    """
    order = sorted(range(len(image_file.axes)), key=lambda n: "ZYXS".find(image_file.names[n]))
    is_small = math.prod(image_file.data.shape) * image_file.data.dtype.itemsize <= max_eager_bytes
    data = (image_file.data[:] if is_small else _as_dask(image_file)).transpose(order)
    rgb = image_file.names[order[-1]] == "S" and data.shape[-1] in (3, 4)
    axes = [image_file.axes[n] for n in order[: len(order) - rgb]]
    axes = [axis.in_unit(image_file.axis("X").unit) for axis in axes]
    optics = image_file.metadata.get(OPTICS)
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
        "metadata": {PATH_KEY: str(path.resolve())} | ({OPTICS_KEY: optics} if optics else {}),
    }


def scan_layer(path: Path) -> dict[str, Any]:
    """Return the arguments for `add_image` that show the line integrals of a raw scan.

    The scan's angles, weights, pixel size and notice go into the metadata, under `SCAN_KEY`.
    """
    raw = scans.read(path)
    y, weights, notice = to_line_integrals(raw)
    details = {"angles": raw.angles, "weights": weights, "pixel": raw.pixel, "notice": notice}
    available = {name: value for name, value in details.items() if value is not None}
    return {
        "data": y,
        "name": formats.split_name(path)[0],
        "rgb": False,
        "metadata": {PATH_KEY: str(path.resolve()), SCAN_KEY: available},
    }


def reader_for(path: str | list[str]) -> Callable[[str], list[tuple[Any, ...]]] | None:
    """Return the function that reads `path`, or None. This is napari's hook for File > Open.

    A folder, or a list of files to open as one stack, is left to other readers.
    """
    return read_layers if isinstance(path, str) and Path(path).is_file() else None


def read_layers(name: str) -> list[tuple[Any, ...]]:
    """Return a napari layer-data tuple for each channel of each series in the file `name`."""
    path, layers = Path(name), []
    try:
        image_files = [formats.read(path)]
    except SeveralSeries as error:
        image_files = [formats.read(path, series) for series in range(error.count)]
    for series, image_file in enumerate(image_files):
        arguments = layer_arguments(image_file, path, _MAX_EAGER_BYTES // len(image_files))
        arguments["name"] += f" ({series})" * bool(series)
        # If later series were visible, they would cover the first, and napari would read them all.
        arguments["visible"] = series == 0
        layers += [
            (layer.pop("data"), layer, "image")
            for layer in _split_channels(arguments, image_file.metadata)
        ]
    return layers


def _split_channels(arguments: dict[str, Any], metadata: dict[str, Any]) -> list[dict[str, Any]]:
    """Split the arguments of one layer into those of a layer for each channel, if it has any."""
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
    names, colours = metadata.get(CHANNEL_NAMES, ()), metadata.get(CHANNEL_COLOURS, ())
    # The file's colours are used only if they tell all the channels apart.
    if len(set(colours)) != count or _BLACK in colours:
        colours = ()
    for n, layer in enumerate(layers if count > 1 else ()):
        layer["name"] += f" {names[n]}" if len(names) == count and names[n] else f" c{n}"
        layer["metadata"] = dict(layer["metadata"])
        if len(optics := metadata.get(OPTICS, ())) == count:
            layer["metadata"][OPTICS_KEY] = [optics[n]]
        colour = f"#{colours[n]}" if colours else _DEFAULT_COLORMAPS[n % len(_DEFAULT_COLORMAPS)]
        layer |= {"colormap": colour, "blending": "additive"}
    return layers


def _as_dask(image_file: ImageFile) -> Array:
    chunks = [{"X": 2048, "Y": 2048, "Z": 8, "S": -1}.get(name, 1) for name in image_file.names]
    meta = np.empty((0,) * len(chunks), image_file.data.dtype)
    return da.from_array(image_file.data, tuple(chunks), name=False, fancy=False, meta=meta)
