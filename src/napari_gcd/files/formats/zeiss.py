"""Zeiss's CZI, through pylibCZIrw. Each scene is a series, with its tiles put together."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_gcd.files.image_file import COLOURS, NAMES, ImageFile, chosen_series, letter
from napari_gcd.files.stored import Planes
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import optional


def read(path: Path, series: int | None) -> ImageFile:
    with _opened(path) as file:
        scenes = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        scene = [*scenes][chosen_series(series, [f"{r.h} by {r.w}" for r in scenes.values()])]
        ranges = _ranges(file, scene)
        if len(set(file.pixel_types.values())) > 1:
            raise ValueError("Its channels are of different types. Export each as an OME-TIFF.")
        first, box = {name: each[0] for name, each in ranges.items()}, scenes[scene]
        pixel = file.read(roi=(box.x, box.y, 1, 1), plane=first, scene=scene)
        metadata = ElementTree.fromstring(file.raw_metadata)
    leading = {n: ranges[n] for n in sorted(ranges, key="TCZ".find) if len(ranges[n]) > 1}
    sizes = {name: len(each) for name, each in leading.items()} | {"Y": box.h, "X": box.w}
    sizes |= {"S": pixel.size} if pixel.size > 1 else {}
    known = {}
    for name in "ZYX":
        if step := float(metadata.findtext(f".//Scaling/Items/Distance[@Id='{name}']/Value") or 0):
            known[name] = Axis(name, step, "meter").in_unit("micrometer")
    if interval := float(metadata.findtext(".//Dimensions/T/Positions/Interval/Increment") or 0):
        known["T"] = Axis("T", interval, "second")
    channels = metadata.findall(".//Information/Image/Dimensions/Channels/Channel")
    names = [channel.get("Name", "") for channel in channels]
    colours = [channel.findtext("Color", "")[-6:].upper() for channel in channels]
    per_channel = {
        key: each for key, each in ((NAMES, names), (COLOURS, colours)) if each and all(each)
    }
    where = {"roi": tuple(box), "scene": scene}
    return ImageFile(
        _Scene(path, tuple(sizes.values()), pixel.dtype, leading, first, where),
        tuple(known.get(name, Axis(letter(name))) for name in sizes),
        metadata=per_channel,
    )


def _ranges(file: Any, scene: int | None) -> dict[str, range]:
    """The planes of one scene. Any other that is asked for would come back black."""
    found: set[tuple[tuple[str, int], ...]] = set()

    def note(_: int, block: Any) -> bool:
        place = dict(block.coordinate.to_dict())
        if place.pop("S", scene) == scene or scene is None:
            found.add(tuple(sorted(place.items())))
        return True

    file.enumerate_subblocks_subset(note, only_layer0=True)
    places = [dict(place) for place in found]
    ranges = {n: range(min(v := [p[n] for p in places]), max(v) + 1) for n in places[0]}
    if len(places) < math.prod(map(len, ranges.values())):
        raise ValueError(
            "Some of its planes were not acquired. Export the complete part as an OME-TIFF."
        )
    return ranges


def _opened(path: Path) -> Any:
    return optional("pylibCZIrw.czi", "czi").open_czi(str(path))


class _Scene(Planes):
    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: Any,
        leading: dict[str, range],
        first: dict[str, int],
        where: dict[str, Any],
    ) -> None:
        super().__init__(path, shape, dtype, len(leading))
        self._ranges, self._first, self._where = leading, first, where

    def _planes(self, places: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        with _opened(self._path) as file:
            for place in places:
                plane = {n: self._ranges[n][at] for n, at in zip(self._ranges, place, strict=True)}
                # Colours are stored with blue first.
                yield file.read(plane=self._first | plane, **self._where)[..., ::-1]
