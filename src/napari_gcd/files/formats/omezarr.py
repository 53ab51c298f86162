"""OME-Zarr 0.4 and 0.5 and plain Zarr in, and OME-Zarr 0.5 out."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.formats import pyramid
from napari_gcd.files.image_file import (
    COLOURS,
    NAMES,
    WINDOWS,
    ImageFile,
    chosen_series,
    letter,
    unnamed,
)
from napari_gcd.files.stored import Stored
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import optional
from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

KEY = "napari-gcd"
_ORDER = "TCZYX"
_OMERO = {NAMES: "label", COLOURS: "color", WINDOWS: "window"}
_METADATA = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata", ".DS_Store")
_TYPES = {"T": "time", "C": "channel"}


def read(path: Path, series: int | None) -> ImageFile:
    zarr = optional("zarr", "zarr")
    node = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        axes = tuple(Axis(letter(str(name).upper())) for name in names or ())
        return ImageFile(_Chunked(node), axes or unnamed(node.ndim))
    attributes = node.attrs.asdict()
    if attributes.get(KEY, {}).get("complete") is False:
        raise ValueError("It is incomplete. Run the job that makes it again, and it will resume.")
    scales = (ome := ome_of(node)).get("multiscales")
    if not scales:
        if within := images_in(node):
            return read(path / within[chosen_series(series, within)], None)
        if series is not None and str(series) in node:
            return read(path / str(series), None)
        raise ValueError("It is a Zarr group but no image. Name an image within it.")
    finest = scales[0]["datasets"][0]
    array = node[finest["path"]]
    steps, origins = np.ones(array.ndim), np.zeros(array.ndim)
    for owner in (finest, scales[0]):
        for move in owner.get("coordinateTransformations", ()):
            steps, origins = (
                steps * move.get("scale", 1),
                origins * move.get("scale", 1) + move.get("translation", 0),
            )
    listed = [a if isinstance(a, dict) else {"name": a} for a in scales[0].get("axes", _ORDER)]
    kinds = {kind: name for name, kind in _TYPES.items()}
    axes = tuple(
        Axis(
            kinds.get(a.get("type", "")) or letter(a["name"].upper()),
            abs(float(step)),
            unit_named(a.get("unit")),
            float(origin),
        )
        for a, step, origin in zip(listed, steps, origins, strict=True)
    )
    if any(axis.unit for axis in axes if axis.name in SPACE):  # then a bare 1 means unknown
        axes = tuple(a._replace(step=None) if a[1:3] == (1, None) else a for a in axes)
    metadata = _described(ome.get("omero", {}).get("channels", []))
    if (path.parent / "OME").is_dir():
        metadata["the OME-XML of its container"] = True
    if "labels" in node:
        metadata["the label images"] = True
    if len(scales[0]["datasets"]) > 1:
        metadata["the coarser levels"] = True
    image_file = ImageFile(
        _Chunked(array),
        axes,
        native={"omero": ome.get("omero"), "levels": len(scales[0]["datasets"])},
        metadata=metadata,
    )
    return image_file.with_record(attributes.get(KEY, {}).get("provenance"))


def ome_of(group: Any) -> dict[str, Any]:
    """The attributes that OME-Zarr defines, wherever its version puts them."""
    attributes = group.attrs.asdict()
    return attributes.get("ome", attributes)


def images_in(group: Any) -> list[str]:
    """Where the images are in a plate, a well or a container. Anything else has none."""
    ome = ome_of(group)
    if "plate" in ome:
        wells = [well["path"] for well in ome["plate"]["wells"]]
        # A well that is missing stays listed, and fails in its turn.
        fields = {well: images_in(group[well]) if well in group else ["0"] for well in wells}
        return [f"{well}/{image}" for well in wells for image in fields[well]]
    if "well" in ome:
        return [image["path"] for image in ome["well"]["images"]]
    if "bioformats2raw.layout" in ome:
        return sorted(filter(str.isdigit, group.group_keys()), key=int)
    return []


def foreign(path: Path) -> list[str]:
    """What a folder holds that is no part of one OME-Zarr image, and would be lost with it."""
    if not (inside := {entry.name for entry in path.iterdir()}):
        return []
    try:
        group = optional("zarr", "zarr").open_group(path, mode="r")
        levels = ome_of(group)["multiscales"][0]["datasets"]
        own = {level["path"] for level in levels} | set(_METADATA)
    except (LookupError, OSError, TypeError, ValueError):
        return sorted(inside - set(_METADATA)) or sorted(inside)
    return sorted(inside - own)


def _described(channels: list[dict[str, Any]]) -> dict[str, Any]:
    found = {
        key: [channel.get(field) or "" for channel in channels] for key, field in _OMERO.items()
    }
    found[COLOURS] = [colour.lstrip("#").upper() for colour in found[COLOURS]]
    return {
        key: values
        for key, values in found.items()
        if values and (any if key == NAMES else all)(values)
    }


def _omero(image_file: ImageFile, array: Any) -> dict[str, Any]:
    """The source's own block, or one from what it says of its channels, or none."""
    names = image_file.colours_as_channels().names
    count = image_file.data.shape[names.index("C")] if "C" in names else 1
    given = {
        key: values for key in _OMERO if len(values := image_file.metadata.get(key, ())) == count
    }
    if not given:
        return {}
    if own := image_file.native.get("omero"):
        return {"omero": {key: value for key, value in own.items() if key != "version"}}
    channels = []
    for n in range(count):  # the format asks for a colour and a window
        middle = [
            slice(max(0, size // 2 - side), size // 2 + side)
            for size, side in zip(array.shape, array.chunks, strict=True)
        ]
        if "C" in names:
            middle[int("T" in names)] = slice(n, n + 1)
        values = np.nan_to_num(array[tuple(middle)])
        lo, hi = float(values.min()), float(values.max())
        channel = {"color": "FFFFFF", "window": {"min": lo, "max": hi, "start": lo, "end": hi}}
        channels.append(channel | {_OMERO[key]: values[n] for key, values in given.items()})
    return {"omero": {"channels": channels}}


def write(path: Path, image_file: ImageFile) -> None:
    sides = {"Z": 64, "Y": 256, "X": 256}
    chunks = tuple(
        min(size, sides.get(name, 1))
        for name, size in zip(image_file.names, image_file.data.shape, strict=True)
    )
    target = Target.create(path, image_file, image_file.data.dtype, chunks, {})
    for at in range(0, len(image_file.data), chunks[0]):
        checkpoint()
        index = (slice(at, at + chunks[0]), *[slice(None)] * (len(chunks) - 1))
        target.put(index, image_file.data[index])
    target.finish(image_file)


@dataclasses.dataclass(frozen=True)
class Target:
    """A store being written. Until it is finished it is marked incomplete, and is no OME-Zarr."""

    path: Path
    order: list[int]
    """The transposition from the picture's axes to the store's."""

    @classmethod
    def of(cls, path: Path, image_file: ImageFile) -> "Target":
        return cls(path.resolve(), image_file.colours_as_channels().order_for(_ORDER, "OME-Zarr"))

    @classmethod
    def create(
        cls,
        path: Path,
        image_file: ImageFile,
        dtype: np.dtype,
        chunks: tuple[int, ...],
        notes: dict[str, Any],
    ) -> "Target":
        zarr, target, names = (
            optional("zarr", "zarr"),
            cls.of(path, image_file),
            image_file.colours_as_channels().names,
        )
        group = zarr.create_group(path, zarr_format=3)
        group.create_array(
            "0",
            shape=[image_file.data.shape[n] for n in target.order],
            chunks=[chunks[n] for n in target.order],
            dtype=dtype,
            compressors=zarr.codecs.BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"),
            dimension_names=[names[n].lower() for n in target.order],
        )
        group.attrs[KEY] = {"complete": False, **notes}
        return target

    def notes(self) -> dict[str, Any]:
        """What `create` was given, or nothing if it did not get that far."""
        try:
            return dict(optional("zarr", "zarr").open_group(self.path, mode="r").attrs[KEY])
        except (KeyError, OSError, ValueError):
            return {}

    def put(self, index: Region, values: np.ndarray) -> None:
        zarr = optional("zarr", "zarr")
        array = zarr.open_array(self.path / "0", mode="r+").with_config(
            {"write_empty_chunks": True}
        )
        array[tuple(index[n] for n in self.order)] = values.transpose(self.order)

    def finish(self, image_file: ImageFile) -> None:
        axes = [image_file.colours_as_channels().axes[n] for n in self.order]
        metadata = [
            {"name": a.name.lower(), "type": _TYPES.get(a.name, "space")}
            | ({"unit": a.unit} if a.unit else {})
            for a in axes
        ]
        group = optional("zarr", "zarr").open_group(self.path, mode="r+")
        names = "".join(axis.name for axis in axes)
        levels = [
            {"path": str(level), "coordinateTransformations": _placement(axes, level)}
            for level in range(pyramid.add_levels(group, names, image_file.native.get("levels", 1)))
        ]
        scales = [{"axes": metadata, "datasets": levels}]
        group.update_attributes(
            {
                "ome": {"version": "0.5", "multiscales": scales, **_omero(image_file, group["0"])},
                KEY: {"complete": True, "provenance": image_file.record()},
            }
        )


def _placement(axes: list[Axis], level: int) -> list[dict[str, Any]]:
    """A coarse pixel lies at the middle of the fine ones that it stands for."""
    steps = np.array([axis.step or 1.0 for axis in axes])
    scale = steps * [2**level if axis.name in "YX" else 1 for axis in axes]
    translation = (scale - steps) / 2 + [axis.origin for axis in axes]
    return [
        {"type": "scale", "scale": scale.tolist()},
        {"type": "translation", "translation": translation.tolist()},
    ]


class _Chunked(Stored):
    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def _read(self, index: Region) -> np.ndarray:
        return np.asarray(self._array[index], self.dtype)
