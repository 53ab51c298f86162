"""What OME-XML says of a TIFF's pixels, through ome-types. Importing this takes over a second."""

import contextlib
import json
import warnings
from typing import Any
from xml.etree import ElementTree

import ome_types

from napari_gcd.files import optics
from napari_gcd.files.image_file import CHANNEL_COLOURS, CHANNEL_NAMES, FORMAT, optics_metadata
from napari_gcd.model.axes import Axis
from napari_gcd.model.units import SYMBOLS, unit_named

_SCHEMA = "{http://www.openmicroscopy.org/Schemas/OME/2016-06}"
_STEP_ATTRIBUTES = {
    "X": "PhysicalSizeX",
    "Y": "PhysicalSizeY",
    "Z": "PhysicalSizeZ",
    "T": "TimeIncrement",
}
_MEASURED_ATTRIBUTES = {
    "Pixels": (*_STEP_ATTRIBUTES.values(),),
    "Plane": ("PositionX", "PositionY", "PositionZ"),
}
_REQUIRED_ATTRIBUTES = {
    "Pixels": {"DimensionOrder": "XYZCT", "Type": "uint8"} | {f"Size{n}": "1" for n in "XYZCT"},
    "Plane": {f"The{n}": "0" for n in "ZCT"},
}
"""Placeholders for attributes that the schema demands. tifffile has used the true values."""


def read(xml: str, series: int) -> tuple[dict[str, Axis], Any, dict[str, Any]]:
    """Return a series's axes by name, napari-gcd's record or None, and the other metadata."""
    images = (root := ElementTree.fromstring(xml)).findall("{*}Image")
    if series >= len(images) or (element := images[series].find("{*}Pixels")) is None:
        return {}, None, {"its axes and sizes, which are in a file that is missing": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ome-types warns about identifiers, which are not used
        pixels: Any = ome_types.from_xml(ElementTree.tostring(_conforming_copy(element)))
    axes = {name: _read_axis(name, pixels) for name in _STEP_ATTRIBUTES}
    metadata = optics_metadata(optics.from_ome(root, images[series]))
    if any(names := [channel.name or "" for channel in pixels.channels]):
        metadata[CHANNEL_NAMES] = names
    if names and all("color" in channel.model_fields_set for channel in pixels.channels):
        colours = (channel.color.as_rgb_tuple(alpha=False) for channel in pixels.channels)
        metadata[CHANNEL_COLOURS] = [bytes(colour).hex().upper() for colour in colours]
    text, record = images[series].findtext("{*}Description") or "", None
    with contextlib.suppress(ValueError):
        record = json.loads(text) if FORMAT in text else None
    if record is None and text.strip():
        metadata["the description"] = text
    return axes, record, metadata


def _read_axis(name: str, pixels: Any) -> Axis:
    field = "time_increment" if name == "T" else f"physical_size_{name.lower()}"
    step, origin = getattr(pixels, field), 0.0
    unit = unit_named(getattr(pixels, f"{field}_unit").value) if step else None
    if pixels.planes and name != "T":
        plane, field = pixels.planes[0], f"position_{name.lower()}"
        position_unit = unit_named(getattr(plane, f"{field}_unit").value)
        origin = Axis(name, None, position_unit, getattr(plane, field) or 0.0).in_unit(unit).origin
    return Axis(name, step, unit, origin)


def _conforming_copy(pixels: ElementTree.Element) -> ElementTree.Element:
    """Return a copy of what is used of the element `pixels`, in the schema's spelling.

    ome-types refuses a whole document for one step of 0, one "um", or a fault in an unused element.
    """
    copy = _copy_measurements("Pixels", pixels)
    for channel in pixels.iterfind("{*}Channel"):
        used = {key: value for key in ("Name", "Color") if (value := channel.get(key))}
        ElementTree.SubElement(copy, f"{_SCHEMA}Channel", used)
    if (plane := pixels.find("{*}Plane")) is not None:
        copy.append(_copy_measurements("Plane", plane))
    return copy


def _copy_measurements(tag: str, element: ElementTree.Element) -> ElementTree.Element:
    """Return a "Pixels" or "Plane" element with only the usable steps or positions of `element`."""
    copy = ElementTree.Element(_SCHEMA + tag, _REQUIRED_ATTRIBUTES[tag])
    for key in _MEASURED_ATTRIBUTES[tag]:
        if not (value := float(element.get(key, "").replace(",", ".") or 0)) or value != value:
            continue
        if (unit_name := element.get(f"{key}Unit")) is not None:
            symbol = SYMBOLS.get(unit_named(unit_name) or "")
            if symbol is None and key == _STEP_ATTRIBUTES["T"]:
                continue
            copy.set(f"{key}Unit", symbol or "pixel")
        copy.set(key, repr(abs(value) if tag == "Pixels" else value))
    return copy
