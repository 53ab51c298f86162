"""Leica's LIF, through liffile."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.image_file import CHANNEL_COLOURS, ImageFile, axis_letter, choose_series
from napari_gcd.files.stored import PlaneArray
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import import_optional

_COLOURS_BY_LUT_NAME = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Cyan": "00FFFF",
            "Magenta": "FF00FF", "Yellow": "FFFF00", "Gray": "FFFFFF"}  # fmt: skip


def read(path: Path, series: int | None) -> ImageFile:
    with import_optional("liffile", "lif").LifFile(path) as file:
        number = choose_series(series, [f"{entry.name} {entry.shape}" for entry in file.images])
        image = file.images[number]
        axes = tuple(
            _axis_from_coordinates(name, image.coords.get(name, ())) for name in image.dims
        )
        channels = image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")
        colours = [_COLOURS_BY_LUT_NAME.get(channel.get("LUTName")) for channel in channels]
        metadata = (
            {CHANNEL_COLOURS: colours} if colours and all(colours) and "S" not in image.dims else {}
        )
        return ImageFile(_Frames(path, number, image), axes, metadata=metadata)


def _axis_from_coordinates(name: str, coordinates: Any) -> Axis:
    if name not in SPACE + "T" or len(coordinates) < 2:
        return Axis(axis_letter(name))
    step = abs(float(coordinates[-1] - coordinates[0])) / (len(coordinates) - 1) or None
    if name == "T":
        return Axis(name, step, "second")
    return Axis(name, step, "meter", float(coordinates[0])).in_unit("micrometer")


class _Frames(PlaneArray):
    def __init__(self, path: Path, number: int, image: Any) -> None:
        super().__init__(path, image.shape, image.dtype, image.ndim - 2 - ("S" in image.dims))
        self._number = number

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        with import_optional("liffile", "lif").LifFile(self._path) as file:
            image = file.images[self._number]
            for plane_index in plane_indices:
                yield image.frame(**dict(zip(image.dims, plane_index, strict=False)))
