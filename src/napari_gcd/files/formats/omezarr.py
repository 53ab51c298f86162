"""Reading OME-Zarr 0.4 and 0.5 and plain Zarr, and writing OME-Zarr 0.5."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.formats import pyramid
from napari_gcd.files.image_file import (
    CHANNEL_COLOURS,
    CHANNEL_NAMES,
    DISPLAY_WINDOWS,
    ImageFile,
    axis_letter,
    choose_series,
    default_axes,
)
from napari_gcd.files.stored import StoredArray
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import import_optional
from napari_gcd.model.interruption import checkpoint
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

ATTRIBUTE_KEY = "napari-gcd"
"""The attribute of a Zarr group under which this package keeps its own state and provenance."""
_AXIS_ORDER = "TCZYX"
_OMERO_FIELDS = {CHANNEL_NAMES: "label", CHANNEL_COLOURS: "color", DISPLAY_WINDOWS: "window"}
"""For keys of `ImageFile.metadata`, the field of a channel in OME-Zarr's "omero" attribute."""
_METADATA_FILES = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata", ".DS_Store")
_AXIS_TYPES = {"T": "time", "C": "channel"}


def read(path: Path, series: int | None) -> ImageFile:
    zarr = import_optional("zarr", "zarr")
    node = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None) or node.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        axes = tuple(Axis(axis_letter(str(name).upper())) for name in names or ())
        return ImageFile(_ZarrArray(node), axes or default_axes(node.ndim))
    attributes = node.attrs.asdict()
    if attributes.get(ATTRIBUTE_KEY, {}).get("complete") is False:
        raise ValueError("It is incomplete. Run the job that makes it again, and it will resume.")
    multiscales = (ome := ome_attributes(node)).get("multiscales")
    if not multiscales:
        if image_paths := images_in(node):
            return read(path / image_paths[choose_series(series, image_paths)], None)
        if series is not None and str(series) in node:
            return read(path / str(series), None)
        raise ValueError("It is a Zarr group but no image. Name an image within it.")
    finest = multiscales[0]["datasets"][0]
    array = node[finest["path"]]
    steps, origins = np.ones(array.ndim), np.zeros(array.ndim)
    for owner in (finest, multiscales[0]):
        for transform in owner.get("coordinateTransformations", ()):
            steps, origins = (
                steps * transform.get("scale", 1),
                origins * transform.get("scale", 1) + transform.get("translation", 0),
            )
    axis_entries = [
        a if isinstance(a, dict) else {"name": a} for a in multiscales[0].get("axes", _AXIS_ORDER)
    ]
    names_by_type = {axis_type: name for name, axis_type in _AXIS_TYPES.items()}
    axes = tuple(
        Axis(
            names_by_type.get(a.get("type", "")) or axis_letter(a["name"].upper()),
            abs(float(step)),
            unit_named(a.get("unit")),
            float(origin),
        )
        for a, step, origin in zip(axis_entries, steps, origins, strict=True)
    )
    # Once a spatial axis has a unit, a step of 1 without a unit means that the step is unknown.
    if any(axis.unit for axis in axes if axis.name in SPACE):
        axes = tuple(a._replace(step=None) if a[1:3] == (1, None) else a for a in axes)
    metadata = _channel_metadata(ome.get("omero", {}).get("channels", []))
    if (path.parent / "OME").is_dir():
        metadata["the OME-XML of its container"] = True
    if "labels" in node:
        metadata["the label images"] = True
    if len(multiscales[0]["datasets"]) > 1:
        metadata["the coarser levels"] = True
    image_file = ImageFile(
        _ZarrArray(array),
        axes,
        native={"omero": ome.get("omero"), "levels": len(multiscales[0]["datasets"])},
        metadata=metadata,
    )
    return image_file.with_record(attributes.get(ATTRIBUTE_KEY, {}).get("provenance"))


def ome_attributes(group: Any) -> dict[str, Any]:
    """Return a group's OME-Zarr attributes, which 0.5 puts under "ome" and 0.4 at the top level."""
    attributes = group.attrs.asdict()
    return attributes.get("ome", attributes)


def images_in(group: Any) -> list[str]:
    """Return the paths of the images in a plate, a well or a bioformats2raw container, or []."""
    ome = ome_attributes(group)
    if "plate" in ome:
        wells = [well["path"] for well in ome["plate"]["wells"]]
        # A missing well is listed with one image, so that reading that image reports the fault.
        fields = {well: images_in(group[well]) if well in group else ["0"] for well in wells}
        return [f"{well}/{image}" for well in wells for image in fields[well]]
    if "well" in ome:
        return [image["path"] for image in ome["well"]["images"]]
    if "bioformats2raw.layout" in ome:
        return sorted(filter(str.isdigit, group.group_keys()), key=int)
    return []


def foreign_entries(path: Path) -> list[str]:
    """Return the names in a folder that do not belong to a single OME-Zarr image.

    These entries would be lost if the folder were replaced.
    """
    if not (entries := {entry.name for entry in path.iterdir()}):
        return []
    try:
        group = import_optional("zarr", "zarr").open_group(path, mode="r")
        levels = ome_attributes(group)["multiscales"][0]["datasets"]
        expected = {level["path"] for level in levels} | set(_METADATA_FILES)
    except (LookupError, OSError, TypeError, ValueError):
        return sorted(entries - set(_METADATA_FILES)) or sorted(entries)
    return sorted(entries - expected)


def _channel_metadata(channels: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the entries of `ImageFile.metadata` for the channels of an "omero" attribute.

    Names are kept if any channel has one; colours and windows only if every channel has one.
    """
    metadata = {
        key: [channel.get(field) or "" for channel in channels]
        for key, field in _OMERO_FIELDS.items()
    }
    metadata[CHANNEL_COLOURS] = [colour.lstrip("#").upper() for colour in metadata[CHANNEL_COLOURS]]
    return {
        key: values
        for key, values in metadata.items()
        if values and (any if key == CHANNEL_NAMES else all)(values)
    }


def _omero_attributes(image_file: ImageFile, array: Any) -> dict[str, Any]:
    """Return the "omero" attribute that describes the channels, or {} if nothing is known of them.

    The source's attribute is reused if it has one. Otherwise one is built from the metadata.
    """
    names = image_file.colours_as_channels().names
    count = image_file.data.shape[names.index("C")] if "C" in names else 1
    per_channel = {
        key: values
        for key in _OMERO_FIELDS
        if len(values := image_file.metadata.get(key, ())) == count
    }
    if not per_channel:
        return {}
    if source_omero := image_file.native.get("omero"):
        return {"omero": {key: value for key, value in source_omero.items() if key != "version"}}
    channels = []
    # The format requires a colour and a window. The defaults are white, and the range of the values
    # in the middle of `array`.
    for n in range(count):
        middle = [
            slice(max(0, size // 2 - side), size // 2 + side)
            for size, side in zip(array.shape, array.chunks, strict=True)
        ]
        if "C" in names:
            middle[int("T" in names)] = slice(n, n + 1)
        values = np.nan_to_num(array[tuple(middle)])
        lo, hi = float(values.min()), float(values.max())
        channel = {"color": "FFFFFF", "window": {"min": lo, "max": hi, "start": lo, "end": hi}}
        channels.append(
            channel | {_OMERO_FIELDS[key]: values[n] for key, values in per_channel.items()}
        )
    return {"omero": {"channels": channels}}


def write(path: Path, image_file: ImageFile) -> None:
    chunk_sides = {"Z": 64, "Y": 256, "X": 256}
    chunks = tuple(
        min(size, chunk_sides.get(name, 1))
        for name, size in zip(image_file.names, image_file.data.shape, strict=True)
    )
    target = StoreWriter.create(path, image_file, image_file.data.dtype, chunks, {})
    for start in range(0, len(image_file.data), chunks[0]):
        checkpoint()
        index = (slice(start, start + chunks[0]), *[slice(None)] * (len(chunks) - 1))
        target.put(index, image_file.data[index])
    target.finish(image_file)


@dataclasses.dataclass(frozen=True)
class StoreWriter:
    """A Zarr store being written. Until `finish`, it is flagged incomplete and is not OME-Zarr."""

    path: Path
    order: list[int]
    """The transposition from the image's axes to the store's."""

    @classmethod
    def of(cls, path: Path, image_file: ImageFile) -> "StoreWriter":
        """Return the target for `image_file` at `path`, without creating or opening the store."""
        return cls(
            path.resolve(),
            image_file.colours_as_channels().transposition_to(_AXIS_ORDER, "OME-Zarr"),
        )

    @classmethod
    def create(
        cls,
        path: Path,
        image_file: ImageFile,
        dtype: np.dtype,
        chunks: tuple[int, ...],
        notes: dict[str, Any],
    ) -> "StoreWriter":
        """Create an empty store for `image_file`, and save `notes` in its attributes."""
        zarr = import_optional("zarr", "zarr")
        target = cls.of(path, image_file)
        names = image_file.colours_as_channels().names
        group = zarr.create_group(path, zarr_format=3)
        group.create_array(
            "0",
            shape=[image_file.data.shape[n] for n in target.order],
            chunks=[chunks[n] for n in target.order],
            dtype=dtype,
            compressors=zarr.codecs.BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"),
            dimension_names=[names[n].lower() for n in target.order],
        )
        group.attrs[ATTRIBUTE_KEY] = {"complete": False, **notes}
        return target

    def notes(self) -> dict[str, Any]:
        """Return the notes that `create` saved, with the "complete" flag, or {} if none exist."""
        try:
            return dict(
                import_optional("zarr", "zarr").open_group(self.path, mode="r").attrs[ATTRIBUTE_KEY]
            )
        except (KeyError, OSError, ValueError):
            return {}

    def put(self, index: Region, values: np.ndarray) -> None:
        """Write `values` to the region `index`. Both have their axes in the image's order."""
        zarr = import_optional("zarr", "zarr")
        array = zarr.open_array(self.path / "0", mode="r+").with_config(
            {"write_empty_chunks": True}
        )
        array[tuple(index[n] for n in self.order)] = values.transpose(self.order)

    def finish(self, image_file: ImageFile) -> None:
        """Add the coarser levels and the OME-Zarr attributes, and flag the store as complete."""
        axes = [image_file.colours_as_channels().axes[n] for n in self.order]
        axis_entries = [
            {"name": a.name.lower(), "type": _AXIS_TYPES.get(a.name, "space")}
            | ({"unit": a.unit} if a.unit else {})
            for a in axes
        ]
        group = import_optional("zarr", "zarr").open_group(self.path, mode="r+")
        names = "".join(axis.name for axis in axes)
        levels = [
            {
                "path": str(level),
                "coordinateTransformations": _coordinate_transformations(axes, level),
            }
            for level in range(pyramid.add_levels(group, names, image_file.native.get("levels", 1)))
        ]
        multiscales = [{"axes": axis_entries, "datasets": levels}]
        group.update_attributes(
            {
                "ome": {
                    "version": "0.5",
                    "multiscales": multiscales,
                    **_omero_attributes(image_file, group["0"]),
                },
                ATTRIBUTE_KEY: {"complete": True, "provenance": image_file.record()},
            }
        )


def _coordinate_transformations(axes: list[Axis], level: int) -> list[dict[str, Any]]:
    """Return the scale and the translation of a pyramid level, in OME-Zarr's form.

    A coarse pixel lies at the middle of the fine pixels that it stands for.
    """
    steps = np.array([axis.step or 1.0 for axis in axes])
    scale = steps * [2**level if axis.name in "YX" else 1 for axis in axes]
    translation = (scale - steps) / 2 + [axis.origin for axis in axes]
    return [
        {"type": "scale", "scale": scale.tolist()},
        {"type": "translation", "translation": translation.tolist()},
    ]


class _ZarrArray(StoredArray):
    def __init__(self, array: Any) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array

    def _read(self, index: Region) -> np.ndarray:
        return np.asarray(self._array[index], self.dtype)
