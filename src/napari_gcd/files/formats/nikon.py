"""Nikon's ND2, through nd2. Each position of the microscope's stage is a series."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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

_FRAME_AXES = "CYXS"


def read(path: Path, series: int | None) -> ImageFile:
    with import_optional("nd2", "nd2").ND2File(path) as file:
        if file.is_legacy:
            raise ValueError("It is an ND2 of the JPEG 2000 kind. Export it as an OME-TIFF.")
        sizes, dtype, channels = dict(file.sizes), file.dtype, file.metadata.channels
        time_loops = [loop.parameters for loop in file.experiment if loop.type.endswith("TimeLoop")]
        periods = {
            phase.periodMs for loop in time_loops for phase in getattr(loop, "periods", [loop])
        }
    position = choose_series(series, [f"position {n}" for n in range(sizes.get("P", 1))])
    loop_sizes = {name: size for name, size in sizes.items() if name not in _FRAME_AXES}
    frame_numbers = np.arange(math.prod(loop_sizes.values())).reshape([*loop_sizes.values()])
    if sizes.pop("P", None):
        frame_numbers = np.asarray(frame_numbers.take(position, [*loop_sizes].index("P")))
    volume = channels[0].volume
    calibrated_axes = {
        name: Axis(name, step, "micrometer")
        for name, step, is_calibrated in zip(
            "XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True
        )
        if is_calibrated
    }
    if len(periods) == 1 and any(periods):
        calibrated_axes["T"] = Axis("T", periods.pop(), "millisecond")
    metadata = {
        CHANNEL_NAMES: [entry.channel.name for entry in channels],
        CHANNEL_COLOURS: [bytes(entry.channel.color[:3]).hex().upper() for entry in channels],
    }
    return ImageFile(
        _Frames(path, tuple(sizes.values()), dtype, frame_numbers),
        tuple(calibrated_axes.get(name, Axis(axis_letter(name))) for name in sizes),
        metadata=metadata | optics_metadata([_optics_of(entry) for entry in channels]),
    )


def _optics_of(entry: Any) -> optics.Stated:
    microscope = entry.microscope
    return optics.stated(
        na=microscope.objectiveNumericalAperture,
        immersion=microscope.immersionRefractiveIndex,
        emission_nm=entry.channel.emissionLambdaNm,
        excitation_nm=entry.channel.excitationLambdaNm,
        mode=" ".join(microscope.modalityFlags),
        pinhole_size=microscope.pinholeDiameterUm,
        magnification=microscope.objectiveMagnification,
    )


class _Frames(PlaneArray):
    def __init__(
        self, path: Path, shape: tuple[int, ...], dtype: Any, frame_numbers: np.ndarray
    ) -> None:
        super().__init__(path, shape, dtype, frame_numbers.ndim)
        self._frame_numbers = frame_numbers

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        with import_optional("nd2", "nd2").ND2File(self._path) as file:
            for plane_index in plane_indices:
                # A frame is a view of the mapped file, and must not outlive it.
                frame = file.read_frame(int(self._frame_numbers[plane_index])).copy()
                yield frame[..., ::-1] if "S" in file.sizes else frame  # blue is stored first
