"""Imaris files, which are HDF5 with a padded volume for each time point and channel."""

from pathlib import Path

import numpy as np

from napari_gcd.files.formats.hdf5 import Dataset, attribute_text, open_file
from napari_gcd.files.image_file import CHANNEL_COLOURS, CHANNEL_NAMES, ImageFile
from napari_gcd.files.stored import StoredArray
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_FINEST_LEVEL = "DataSet/ResolutionLevel 0"
_PLACEHOLDER_NAME = "(name not specified)"


def read(path: Path, series: int | None) -> ImageFile:
    with open_file(path) as file:
        first_channel, info = file[f"{_FINEST_LEVEL}/TimePoint 0/Channel 0"], file["DataSetInfo"]
        image_attrs = {key: attribute_text(value) for key, value in info["Image"].attrs.items()}
        shape = tuple(
            int(attribute_text(first_channel.attrs.get(f"ImageSize{n}", image_attrs.get(n))))
            for n in SPACE
        )
        counts = {"T": len(file[_FINEST_LEVEL]), "C": len(first_channel.parent)}
        channels = [info[f"Channel {n}"].attrs for n in range(counts["C"])]
        names = [
            attribute_text(channel.get("Name", "")).replace(_PLACEHOLDER_NAME, "")
            for channel in channels
        ]
        colours = [attribute_text(channel.get("Color", "")).split() for channel in channels]
        volumes = [
            Dataset(
                path,
                f"{_FINEST_LEVEL}/TimePoint {t}/Channel {c}/Data",
                shape,
                first_channel["Data"].dtype,
            )
            for t, c in np.ndindex(*counts.values())
        ]
    leading_sizes = {name: count for name, count in counts.items() if count > 1}
    axes = [*map(Axis, leading_sizes)]
    for name, number, size in zip(SPACE, "210", shape, strict=True):
        start, end = float(image_attrs[f"ExtMin{number}"]), float(image_attrs[f"ExtMax{number}"])
        step = abs(end - start) / size  # the extents are the outer faces of the voxels
        axes.append(
            Axis(name, step or None, unit_named(image_attrs.get("Unit", "um")), start + step / 2)
        )
    metadata = {CHANNEL_NAMES: names} if any(names) else {}
    if all(colours):
        metadata[CHANNEL_COLOURS] = [
            bytes(round(255 * float(v)) for v in c).hex().upper() for c in colours
        ]
    return ImageFile(
        _Volumes(volumes, tuple(leading_sizes.values())), tuple(axes), metadata=metadata
    )


class _Volumes(StoredArray):
    """The datasets of all time points and channels, as one array."""

    def __init__(self, volumes: list[Dataset], leading_shape: tuple[int, ...]) -> None:
        super().__init__((*leading_shape, *volumes[0].shape), volumes[0].dtype)
        self._volumes, self._volume_numbers = (
            volumes,
            np.arange(len(volumes)).reshape(leading_shape),
        )

    def _read(self, index: Region) -> np.ndarray:
        out, leading_ndim = self._allocate(index), self._volume_numbers.ndim
        for out_index, number in np.ndenumerate(self._volume_numbers[index[:leading_ndim]]):
            out[out_index] = self._volumes[number][index[leading_ndim:]]
        return out
