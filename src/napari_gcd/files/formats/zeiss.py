"""Zeiss's CZI, through pylibCZIrw. Each scene is a series, with its mosaic put together."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_gcd.files import optics
from napari_gcd.files.image_file import (
    CHANNEL_COLOURS,
    CHANNEL_NAMES,
    ImageFile,
    axis_letter,
    choose_series,
    optics_metadata,
)
from napari_gcd.files.stored import PlaneArray
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import import_optional


def read(path: Path, series: int | None) -> ImageFile:
    with _open_file(path) as file:
        scenes = file.scenes_bounding_rectangle_no_pyramid or {
            None: file.total_bounding_rectangle_no_pyramid
        }
        scene = [*scenes][choose_series(series, [f"{r.h} by {r.w}" for r in scenes.values()])]
        ranges = _plane_ranges(file, scene)
        if len(set(file.pixel_types.values())) > 1:
            raise ValueError("Its channels are of different types. Export each as an OME-TIFF.")
        first_plane, box = {name: indices[0] for name, indices in ranges.items()}, scenes[scene]
        pixel = file.read(roi=(box.x, box.y, 1, 1), plane=first_plane, scene=scene)
        xml = ElementTree.fromstring(file.raw_metadata)
    leading_ranges = {n: ranges[n] for n in sorted(ranges, key="TCZ".find) if len(ranges[n]) > 1}
    sizes = {name: len(indices) for name, indices in leading_ranges.items()}
    sizes |= {"Y": box.h, "X": box.w}
    sizes |= {"S": pixel.size} if pixel.size > 1 else {}
    calibrated_axes = {}
    for name in "ZYX":
        if step := float(xml.findtext(f".//Scaling/Items/Distance[@Id='{name}']/Value") or 0):
            calibrated_axes[name] = Axis(name, step, "meter").in_unit("micrometer")
    if interval := float(xml.findtext(".//Dimensions/T/Positions/Interval/Increment") or 0):
        calibrated_axes["T"] = Axis("T", interval, "second")
    channels = xml.findall(".//Information/Image/Dimensions/Channels/Channel")
    names = [channel.get("Name", "") for channel in channels]
    colours = [channel.findtext("Color", "")[-6:].upper() for channel in channels]
    per_channel = {
        key: values
        for key, values in ((CHANNEL_NAMES, names), (CHANNEL_COLOURS, colours))
        if values and all(values)
    }
    read_options = {"roi": tuple(box), "scene": scene}
    return ImageFile(
        _Scene(path, tuple(sizes.values()), pixel.dtype, leading_ranges, first_plane, read_options),
        tuple(calibrated_axes.get(name, Axis(axis_letter(name))) for name in sizes),
        metadata=per_channel | optics_metadata([_optics_of(xml, entry) for entry in channels]),
    )


def _optics_of(xml: ElementTree.Element, channel: ElementTree.Element) -> optics.Stated:
    objectives = xml.findall(".//Information/Instrument/Objectives/Objective")
    used = xml.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    objectives = [o for o in objectives if used is None or o.get("Id") == used.get("Id")]
    objective = objectives[0] if len(objectives) == 1 else ElementTree.Element("Objective")
    return optics.stated(
        na=objective.findtext("LensNA"),
        immersion=xml.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex")
        or objective.findtext("ImmersionRefractiveIndex")
        or objective.findtext("Immersion"),
        emission_nm=channel.findtext("EmissionWavelength"),
        excitation_nm=channel.findtext("ExcitationWavelength"),
        mode=channel.findtext("AcquisitionMode"),
        pinhole=channel.findtext("PinholeSizeAiry"),
        pinhole_size=channel.findtext("PinholeSize"),
        magnification=objective.findtext("NominalMagnification"),
    )


def _plane_ranges(file: Any, scene: int | None) -> dict[str, range]:
    """Return the range of indices that a scene has along each axis other than Y and X.

    Raise ValueError if a plane within the ranges was not acquired, since it would be read as black.
    """
    acquired: set[tuple[tuple[str, int], ...]] = set()

    def collect_plane(_: int, subblock: Any) -> bool:
        coordinate = dict(subblock.coordinate.to_dict())
        if coordinate.pop("S", scene) == scene or scene is None:
            acquired.add(tuple(sorted(coordinate.items())))
        return True

    file.enumerate_subblocks_subset(collect_plane, only_layer0=True)
    coordinates = [dict(coordinate) for coordinate in acquired]
    ranges = {n: range(min(v := [p[n] for p in coordinates]), max(v) + 1) for n in coordinates[0]}
    if len(coordinates) < math.prod(map(len, ranges.values())):
        raise ValueError(
            "Some of its planes were not acquired. Export the complete part as an OME-TIFF."
        )
    return ranges


def _open_file(path: Path) -> Any:
    return import_optional("pylibCZIrw.czi", "czi").open_czi(str(path))


class _Scene(PlaneArray):
    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: Any,
        leading_ranges: dict[str, range],
        first_plane: dict[str, int],
        read_options: dict[str, Any],
    ) -> None:
        super().__init__(path, shape, dtype, len(leading_ranges))
        self._leading_ranges = leading_ranges
        self._first_plane = first_plane
        self._read_options = read_options

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        with _open_file(self._path) as file:
            for plane_index in plane_indices:
                plane = {
                    n: self._leading_ranges[n][i]
                    for n, i in zip(self._leading_ranges, plane_index, strict=True)
                }
                # Colours are stored with blue first.
                yield file.read(plane=self._first_plane | plane, **self._read_options)[..., ::-1]
