"""What a file says of its microscope, in the words of `Optics`.

Each channel has a dictionary with the fields of `Optics` that are known. It may also have the
pinhole as it was stated, `pinhole_size` in microns, and the objective's `magnification`.
"""

import math
import re
from typing import Any
from xml.etree import ElementTree

from napari_gcd.model.optics import FIELDS, Optics
from napari_gcd.model.units import METRES, unit_named

Stated = dict[str, Any]

_INDICES = {"oil": 1.518, "water": 1.333, "air": 1.0, "dry": 1.0, "glyc": 1.46, "sil": 1.406}
"""The refractive index of an immersion, by how its name starts."""
_MODES = {
    "photon": "two-photon", "spim": "light-sheet", "sheet": "light-sheet", "confocal": "confocal",
    "widefield": "widefield", "camera": "widefield",
}  # fmt: skip
"""A microscope's mode, by a word in its description. The first that is found counts."""
_OME_MODES = {
    "widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy",
    "two-photon": "MultiPhotonMicroscopy", "light-sheet": "SPIM",
}  # fmt: skip
_OME_CHANNEL = {
    "wavelength": ("EmissionWavelength", 1000),
    "excitation": ("ExcitationWavelength", 1000),
    "pinhole_size": ("PinholeSize", 1),
}
"""The attribute of an OME channel for each number, and the factor to its default unit."""
_MIN_MULTIPHOTON = 0.69  # in microns: a laser beyond this and beyond the emission is multiphoton
_MAX_BACK_PROJECTED = 3.0  # in microns: a smaller pinhole is stated in the sample's plane


def stated(
    *,
    na: Any = None,
    immersion: Any = None,
    emission_nm: Any = None,
    excitation_nm: Any = None,
    mode: str | None = None,
    pinhole: Any = None,
    pinhole_size: Any = None,
    magnification: Any = None,
    relay: float = 1.0,
) -> Stated:
    """Return what is known of one channel. Numbers may be texts, and unusable ones are left out.

    `immersion` may be a name. `pinhole` is in Airy units. If it is missing, it follows from
    `pinhole_size`, through the `magnification` of the objective and that of the `relay` behind it.
    """
    word = str(immersion).strip().lower()
    named = next((index for name, index in _INDICES.items() if word.startswith(name)), None)
    words = re.sub(r"[^a-z]", "", (mode or "").lower())
    values: Stated = {
        "na": _positive(na),
        "wavelength": _positive(emission_nm, 1e-3),
        "immersion": named or _positive(immersion),
        "mode": next((name for key, name in _MODES.items() if key in words), None),
        "excitation": _positive(excitation_nm, 1e-3),
        "pinhole": _positive(pinhole),
        "pinhole_size": _positive(pinhole_size),
        "magnification": _positive(magnification),
    }
    na, emission, size = values["na"], values["wavelength"], values["pinhole_size"]
    infrared = (values["excitation"] or 0) > max(emission or math.inf, _MIN_MULTIPHOTON)
    if values["mode"] == "confocal" and infrared:
        values["mode"] = "two-photon"
    if na and emission and size and not values["pinhole"]:
        scale = 1 if size < _MAX_BACK_PROJECTED else relay * (values["magnification"] or math.nan)
        values["pinhole"] = _positive(round(size / scale / (1.22 * emission / na), 2))
    return {name: value for name, value in values.items() if value is not None}


def laser_for(emission_nm: float, lasers_nm: list[float]) -> float | None:
    """Return the laser that excites a dye: the nearest below its emission, or else the only one."""
    below = [laser for laser in lasers_nm if laser < emission_nm]
    return max(below) if below else lasers_nm[0] if len(lasers_nm) == 1 else None


def _positive(value: Any, factor: float = 1.0) -> float | None:
    try:
        number = float(str(value).replace(",", ".")) * factor
    except ValueError:
        return None
    return float(f"{number:.5g}") if 0 < number < math.inf else None


def complete(known: Stated, how_to_give: dict[str, str]) -> Optics:
    """Return the `Optics` of what is `known`, or raise ValueError that names what is missing.

    `how_to_give` has, for each field, the flag or the control that gives it.
    """
    needed = {"na": "the numerical aperture", "wavelength": "the emission's wavelength"}
    if known.get("na", 1) >= 1:  # only a dry objective tells its own immersion
        needed["immersion"] = "the immersion's refractive index"
    needed |= {
        "confocal": {"excitation": "the laser's wavelength", "pinhole": "the pinhole"},
        "two-photon": {"excitation": "the laser's wavelength"},
        "light-sheet": {"sheet": "the sheet's thickness"},
    }.get(known.get("mode", ""), {})
    if missing := [f"{text} ({how_to_give[n]})" for n, text in needed.items() if n not in known]:
        raise ValueError(f"The PSF needs {' and '.join(missing)}.")
    return Optics(**{name: known[name] for name in FIELDS if name in known})


def from_ome(root: ElementTree.Element, image: ElementTree.Element) -> list[Stated]:
    """Return what the OME-XML document `root` says of each channel of its `image`."""
    settings = image.find("{*}ObjectiveSettings")
    used = {} if settings is None else settings.attrib
    objectives = [entry.attrib for entry in root.iterfind("{*}Instrument/{*}Objective")]
    objectives = [entry for entry in objectives if entry.get("ID") == used.get("ID")] or objectives
    objective = objectives[0] if len(objectives) == 1 else {}

    def length(channel: ElementTree.Element, key: str, default: str) -> float | None:
        unit = unit_named(channel.get(f"{key}Unit", default))
        return _positive(channel.get(key), METRES.get(unit or "", math.nan) / METRES[default])

    return [
        stated(
            na=objective.get("LensNA"),
            immersion=used.get("RefractiveIndex") or objective.get("Immersion"),
            emission_nm=length(channel, "EmissionWavelength", "nanometer"),
            excitation_nm=length(channel, "ExcitationWavelength", "nanometer"),
            mode=channel.get("AcquisitionMode"),
            pinhole_size=length(channel, "PinholeSize", "micrometer"),
            magnification=objective.get("NominalMagnification"),
        )
        for channel in image.iterfind("{*}Pixels/{*}Channel")
    ]


def into_ome(xml: str, channels: list[Stated]) -> str:
    """Return the OME-XML document `xml`, of one image, with what is known of its `channels`."""
    root = ElementTree.fromstring(xml)
    schema = root.tag.removesuffix("OME")
    image, first = root.findall("{*}Image")[0], channels[0]
    for element, known in zip(image.iterfind("{*}Pixels/{*}Channel"), channels, strict=False):
        for name, (key, factor) in _OME_CHANNEL.items():
            if name in known:
                element.set(key, f"{known[name] * factor:g}")
        if "mode" in known:
            element.set("AcquisitionMode", _OME_MODES[known["mode"]])
    if "na" in first:

        def attributes(**fields: str) -> dict[str, str]:
            given = {key: f"{first[name]:g}" for key, name in fields.items() if name in first}
            return {"ID": "Objective:0", **given}

        root.insert(0, instrument := ElementTree.Element(f"{schema}Instrument", ID="Instrument:0"))
        objective = attributes(LensNA="na", NominalMagnification="magnification")
        ElementTree.SubElement(instrument, f"{schema}Objective", objective)
        at = list(image).index(image.findall("{*}Pixels")[0])
        image[at:at] = [
            ElementTree.Element(f"{schema}InstrumentRef", ID="Instrument:0"),
            ElementTree.Element(
                f"{schema}ObjectiveSettings", attributes(RefractiveIndex="immersion")
            ),
        ]
    for element in root.iter():
        element.tag = element.tag.removeprefix(schema)
    root.set("xmlns", schema.strip("{}"))
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return declaration + ElementTree.tostring(root, "us-ascii", xml_declaration=False).decode()
