"""Leica's LIF, through liffile."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import optics
from napari_gcd.files.image_file import (
    CHANNEL_COLOURS,
    ImageFile,
    axis_letter,
    choose_series,
    optics_metadata,
)
from napari_gcd.files.stored import PlaneArray
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import import_optional

_AIRY_REFERENCE_NM = 580
_COLOURS_BY_LUT_NAME = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Cyan": "00FFFF",
            "Magenta": "FF00FF", "Yellow": "FFFF00", "Gray": "FFFFFF"}  # fmt: skip


def read(path: Path, series: int | None) -> ImageFile:
    with import_optional("liffile", "lif").LifFile(path) as file:
        number = choose_series(series, [f"{entry.name} {entry.shape}" for entry in file.images])
        image = file.images[number]
        axes = tuple(
            _axis_from_coordinates(name, image.coords.get(name, ())) for name in image.dims
        )
        channels = image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")
        colours = [_COLOURS_BY_LUT_NAME.get(channel.get("LUTName")) for channel in channels]
        metadata: dict[str, Any] = (
            {CHANNEL_COLOURS: colours} if colours and all(colours) and "S" not in image.dims else {}
        )
        metadata |= optics_metadata(_optics_of(image.xml_element, image.sizes.get("C", 1)))
        return ImageFile(_Frames(path, number, image), axes, metadata=metadata)


def _optics_of(element: Any, count: int) -> list[optics.Stated]:
    """Return the optics of the `count` channels, each of which is one active detector of a scan."""
    confocal = element.find(".//Attachment/ATLConfocalSettingDefinition")
    main = (
        element.find(".//Attachment/ATLCameraSettingDefinition") if confocal is None else confocal
    )
    if main is None:
        return []
    scans = element.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [main]
    lights = []
    for scan in scans:
        lines = scan.iter("LaserLineSetting")
        lasers = [float(n.get("LaserLine", 0)) for n in lines if float(n.get("IntensityDev", 0))]
        bands = {
            band.get("Channel"): (float(band.get("LeftWorld")) + float(band.get("RightWorld"))) / 2
            for band in (*main.iter("MultiBand"), *scan.iter("MultiBand"))
            if band.get("LeftWorld") and band.get("RightWorld")
        }
        for detector in scan.iter("Detector"):
            if detector.get("IsActive") == "1":
                emission = bands.get(detector.get("Channel"), 0)
                lights.append((emission, optics.laser_for(emission, lasers)))
    if confocal is None:
        lights = [(n.get("EmissionWavelength"), None) for n in main.iter("WideFieldChannelInfo")]
    # The pinhole is stated in Airy units of one reference wavelength.
    airy_nm = float(main.get("PinholeAiry", 0)) * float(
        main.get("EmissionWavelengthForPinholeAiryCalculation", _AIRY_REFERENCE_NM)
    )
    return [
        optics.stated(
            na=main.get("NumericalAperture"),
            immersion=main.get("RefractionIndex") or main.get("Immersion"),
            emission_nm=emission,
            excitation_nm=laser,
            mode="widefield" if confocal is None else "confocal",
            pinhole=airy_nm and emission and round(airy_nm / emission, 2),
            pinhole_size=1e6 * float(main.get("Pinhole", 0)),
            magnification=main.get("Magnification"),
        )
        for emission, laser in (lights if len(lights) == count else [(0, None)])
    ]


def _axis_from_coordinates(name: str, coordinates: Any) -> Axis:
    if name not in SPACE + "T" or len(coordinates) < 2:
        return Axis(axis_letter(name))
    step = abs(float(coordinates[-1] - coordinates[0])) / (len(coordinates) - 1) or None
    if name == "T":
        return Axis(name, step, "second")
    return Axis(name, step, "meter", float(coordinates[0])).in_unit("micrometer")


class _Frames(PlaneArray):
    def __init__(self, path: Path, number: int, image: Any) -> None:
        super().__init__(path, image.shape, image.dtype, image.ndim - 2 - ("S" in image.dims))
        self._number = number

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        with import_optional("liffile", "lif").LifFile(self._path) as file:
            image = file.images[self._number]
            for plane_index in plane_indices:
                yield image.frame(**dict(zip(image.dims, plane_index, strict=False)))
