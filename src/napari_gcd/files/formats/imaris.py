"""Imaris files, which are HDF5 with a padded volume for each time point and channel."""

from pathlib import Path

import numpy as np

from napari_gcd.files.formats.hdf5 import Dataset, opened, text
from napari_gcd.files.image_file import COLOURS, NAMES, ImageFile
from napari_gcd.files.stored import Stored
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_FINEST = "DataSet/ResolutionLevel 0"
_UNNAMED = "(name not specified)"


def read(path: Path, series: int | None) -> ImageFile:
    with opened(path) as file:
        first, info = file[f"{_FINEST}/TimePoint 0/Channel 0"], file["DataSetInfo"]
        image = {key: text(value) for key, value in info["Image"].attrs.items()}
        shape = tuple(int(text(first.attrs.get(f"ImageSize{n}", image.get(n)))) for n in SPACE)
        counts = {"T": len(file[_FINEST]), "C": len(first.parent)}
        channels = [info[f"Channel {n}"].attrs for n in range(counts["C"])]
        names = [text(each.get("Name", "")).replace(_UNNAMED, "") for each in channels]
        colours = [text(each.get("Color", "")).split() for each in channels]
        volumes = [
            Dataset(path, f"{_FINEST}/TimePoint {t}/Channel {c}/Data", shape, first["Data"].dtype)
            for t, c in np.ndindex(*counts.values())
        ]
    leading = {name: count for name, count in counts.items() if count > 1}
    axes = [*map(Axis, leading)]
    for name, number, size in zip(SPACE, "210", shape, strict=True):
        start, end = float(image[f"ExtMin{number}"]), float(image[f"ExtMax{number}"])
        step = abs(end - start) / size  # the extents are the outer faces of the voxels
        axes.append(Axis(name, step or None, unit_named(image.get("Unit", "um")), start + step / 2))
    metadata = {NAMES: names} if any(names) else {}
    if all(colours):
        metadata[COLOURS] = [bytes(round(255 * float(v)) for v in c).hex().upper() for c in colours]
    return ImageFile(_Volumes(volumes, tuple(leading.values())), tuple(axes), metadata=metadata)


class _Volumes(Stored):
    def __init__(self, volumes: list[Dataset], leading: tuple[int, ...]) -> None:
        super().__init__((*leading, *volumes[0].shape), volumes[0].dtype)
        self._volumes, self._numbers = volumes, np.arange(len(volumes)).reshape(leading)

    def _read(self, index: Region) -> np.ndarray:
        out, leading = self._empty(index), self._numbers.ndim
        for place, number in np.ndenumerate(self._numbers[index[:leading]]):
            out[place] = self._volumes[number][index[leading:]]
        return out
