"""What a TIFF says of its pixels: in ImageJ's description, in Zeiss's, or in its tags."""

import re
from typing import Any

import numpy as np

from napari_gcd.files import optics
from napari_gcd.files.image_file import CHANNEL_COLOURS, CHANNEL_NAMES, optics_metadata
from napari_gcd.files.stored import CalibratedArray, StoredArray
from napari_gcd.model.axes import Axis
from napari_gcd.model.units import unit_named

_POLYNOMIAL_FUNCTIONS = range(4)  # ImageJ's numbers for a calibration of degree one to four
_LSM_RELAY = (
    1.9  # the magnification from the objective's image to the pinhole, in an LSM 710 or 780
)
_UNCALIBRATED = 20  # ImageJ's number for no calibration function
_SIGNED_COEFFICIENTS = [-32768, 1]  # the calibration by which ImageJ stores signed 16-bit pixels


def read_lsm(file: Any) -> tuple[dict[str, Axis], dict[str, Any]]:
    """Return the axes of a Zeiss LSM file by name, and its channels' names and colours."""
    info = file.lsm_metadata
    axes = {
        name: Axis(name, step, "meter").in_unit("micrometer")
        for name in "ZYX"
        if (step := info.get(f"VoxelSize{name}"))
    }
    if interval := info.get("TimeIntervall"):
        axes["T"] = Axis("T", interval, "second")
    channels = info.get("ChannelColors") or {}
    colours = [bytes(colour[:3]).hex().upper() for colour in channels.get("Colors", ())]
    metadata = {CHANNEL_NAMES: channels.get("ColorNames"), CHANNEL_COLOURS: colours}
    metadata |= optics_metadata(_lsm_optics(info))
    return axes, {key: values for key, values in metadata.items() if values}


def _lsm_optics(info: dict[str, Any]) -> list[optics.Stated]:
    """Return the optics of each channel. The objective is only named, as in "63x/1.4 Oil"."""
    scan = info.get("ScanInformation") or {}
    objective = re.search(r"([\d.]+)\s*x\s*/\s*([\d.]+)\s*(\w*)", scan.get("Objective", ""))
    if objective is None:
        return []
    detectors: list[tuple[dict[str, Any], list[float]]] = [
        (detector, [laser.get("Wavelength", 0) for laser in track.get("IlluminationChannels", ())])
        for track in scan.get("Tracks", ())
        if track.get("Acquire", 1)
        for detector in track.get("DetectionChannels", ())
        if detector.get("Acquire", 1)
    ]
    count, bands = info.get("DimensionChannels", 1), info.get("ChannelWavelength", ())
    detectors *= count if len(detectors) == 1 else 1  # one detector takes all of a spectrum
    channels = []
    detectors = detectors if len(detectors) == count else [({}, [])]
    for n, (detector, lasers) in enumerate(detectors):
        emission = 1e9 * float(np.mean(bands[n])) if detector and np.size(bands) == 2 * count else 0
        channels.append(
            optics.stated(
                na=objective[2],
                immersion="water" if objective[3] == "W" else objective[3],
                emission_nm=emission,
                excitation_nm=optics.laser_for(emission, lasers),
                mode="confocal",
                pinhole_size=detector.get("PinholeDiameter"),
                magnification=objective[1],
                relay=_LSM_RELAY,
            )
        )
    return channels


def read_axes(file: Any, page: Any) -> dict[str, Axis]:
    """Return the calibrated axes by name, from the resolution tags and ImageJ's description."""
    imagej = file.imagej_metadata or {}
    unit = unit_named(
        imagej.get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    )
    axes = {}
    # Equal resolutions with no unit, or per inch, are a printer's setting and not a pixel size.
    if "unit" in imagej or unit or page.resolution[0] != page.resolution[1]:
        for name, density in zip("XY", page.resolution, strict=True):
            axis_unit = unit_named(imagej.get(f"{name.lower()}unit")) or unit
            step = 1 / density if density > 0 else None
            axes[name] = Axis(
                name, step, axis_unit, -imagej.get(f"{name.lower()}origin", 0) * (step or 1)
            )
    is_stack = imagej.get("images", 1) > 1  # ImageJ omits a stack's spacing if that is 1
    if "spacing" in imagej or ("unit" in imagej and is_stack):
        step = abs(float(imagej.get("spacing", 1))) or None
        axes["Z"] = Axis(
            "Z",
            step,
            unit_named(imagej.get("zunit")) or unit,
            -imagej.get("zorigin", 0) * (step or 1),
        )
    if imagej.get("finterval"):
        axes["T"] = Axis("T", float(imagej["finterval"]), unit_named(imagej.get("tunit", "s")))
    return axes


def apply_imagej_metadata(file: Any, data: StoredArray) -> tuple[StoredArray, dict[str, Any]]:
    """Return `data` with ImageJ's polynomial calibration applied, if any, and ImageJ's metadata."""
    imagej, metadata = file.imagej_metadata or {}, {}
    if (function := imagej.get("cf", _UNCALIBRATED)) in _POLYNOMIAL_FUNCTIONS:
        coefficients = [float(imagej.get(f"c{power}", 0)) for power in range(function + 2)]
        data = CalibratedArray(
            data, coefficients, np.int16 if coefficients == _SIGNED_COEFFICIENTS else np.float32
        )
    elif function != _UNCALIBRATED:
        metadata["ImageJ's calibration curve (the stored numbers were denoised)"] = function
    if tables := list(np.reshape(imagej.get("LUTs", ()), (-1, 3, 256))):
        metadata[CHANNEL_COLOURS] = [bytes(table[:, -1].tolist()).hex().upper() for table in tables]
    for key, phrase in (
        ("Labels", "slice labels"),
        ("Overlays", "overlays"),
        ("ROI", "the selection"),
    ):
        if key in imagej:
            metadata[phrase] = True
    return data, metadata
