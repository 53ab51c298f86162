"""What a TIFF says of its pixels: in ImageJ's description, in Zeiss's, or in its tags."""

from typing import Any

import numpy as np

from napari_gcd.files.image_file import COLOURS, NAMES
from napari_gcd.files.stored import Calibrated, Stored
from napari_gcd.model.axes import Axis
from napari_gcd.model.units import unit_named

_POLYNOMIALS = range(4)  # ImageJ's numbers for a calibration of degree one to four
_UNCALIBRATED = 20
_SIGNED = [-32768, 1]  # how ImageJ stores signed 16-bit pixels


def of_lsm(file: Any) -> tuple[dict[str, Axis], dict[str, Any]]:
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
    metadata = {NAMES: channels.get("ColorNames"), COLOURS: colours}
    return axes, {key: values for key, values in metadata.items() if values}


def resolution(file: Any, page: Any) -> dict[str, Axis]:
    imagej = file.imagej_metadata or {}
    unit = unit_named(
        imagej.get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(int(page.resolutionunit))
    )
    axes = {}
    if "unit" in imagej or unit or page.resolution[0] != page.resolution[1]:  # else a printer's dpi
        for name, density in zip("XY", page.resolution, strict=True):
            own = unit_named(imagej.get(f"{name.lower()}unit")) or unit
            step = 1 / density if density > 0 else None
            axes[name] = Axis(
                name, step, own, -imagej.get(f"{name.lower()}origin", 0) * (step or 1)
            )
    is_stack = imagej.get("images", 1) > 1  # of which ImageJ leaves out a spacing of 1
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


def of_imagej(file: Any, data: Stored) -> tuple[Stored, dict[str, Any]]:
    """The values that ImageJ shows, and what else is described."""
    imagej, metadata = file.imagej_metadata or {}, {}
    if (function := imagej.get("cf", _UNCALIBRATED)) in _POLYNOMIALS:
        terms = [float(imagej.get(f"c{power}", 0)) for power in range(function + 2)]
        data = Calibrated(data, terms, np.int16 if terms == _SIGNED else np.float32)
    elif function != _UNCALIBRATED:
        metadata["ImageJ's calibration curve (the stored numbers were denoised)"] = function
    if tables := list(np.reshape(imagej.get("LUTs", ()), (-1, 3, 256))):
        metadata[COLOURS] = [bytes(table[:, -1].tolist()).hex().upper() for table in tables]
    for key, words in (
        ("Labels", "slice labels"),
        ("Overlays", "overlays"),
        ("ROI", "the selection"),
    ):
        if key in imagej:
            metadata[words] = True
    return data, metadata
