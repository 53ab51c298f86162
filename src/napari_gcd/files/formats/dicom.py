"""DICOM files and folders of them, through pydicom, in modality values such as Hounsfield units."""

import collections
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.files.image_file import INVERTED, ImageFile, choose_series, direction_or_none
from napari_gcd.files.stored import PlaneArray
from napari_gcd.model.axes import UNKNOWN, Axis
from napari_gcd.model.checks import import_optional

_TO_RAS = np.array([-1, -1, 1])
"""Signs that take DICOM's (x, y, z) to NIfTI's right-anterior-superior, which `ImageFile` uses."""
_MAX_POSITION_ERROR = 0.05
"""How far a slice may be from even spacing, as a fraction of the step. Scanners round positions."""
_VOLUME_TAGS = ("SeriesNumber", "SeriesInstanceUID", "FrameType", "ImageType", "EchoNumbers",
         "EffectiveEchoTime", "Rows", "Columns", "PhotometricInterpretation")  # fmt: skip
"""Frames that differ in any of these tags belong to different volumes."""
_OTHER_TAGS = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "RescaleSlope",
            "RescaleIntercept", "DoseGridScaling", "InstanceNumber", "SamplesPerPixel",
            "BitsStored", "PixelRepresentation", "SeriesDescription",
            "SOPInstanceUID")  # fmt: skip
"""The remaining tags that are read for each frame."""
_IDENTITY_TAGS = "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient"
"""The tags by which a copy of a frame is recognised."""
_USES_LOOKUP_TABLE = "values by a table"
"""An extra key of `_Frame.tags`: whether the values come from a palette or a modality table."""
_GRID_TOLERANCE = 1e-3
"""How much rounding may make the directions and pixel sizes of one volume's slices differ."""
_STARTS_WITHOUT_PREAMBLE = [bytes([8, 0, element, 0]) for element in (0, 5, 8, 0x16)]
"""The tags with which a file starts if it has no preamble."""


class _Frame(NamedTuple):
    """One 2D image in a DICOM file: the file, the frame's number within it, and its tags."""

    path: Path
    number: int
    tags: dict[str, Any]

    def numbers(self, name: str) -> np.ndarray:
        """Return the tag `name` as an array of floats, which is empty if the tag is absent."""
        return np.array(self.tags.get(name, ()), float)

    @property
    def rescale(self) -> tuple[float, float]:
        """The slope and the intercept that turn stored numbers into modality values."""
        slope = self.tags.get("RescaleSlope", self.tags.get("DoseGridScaling", 1))
        return float(slope), float(self.tags.get("RescaleIntercept", 0))


def is_dicom(path: Path) -> bool:
    """Say whether a file is DICOM, judging by its content, since scanners give files any name."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        head = file.read(132)
    return head[128:] == b"DICM" or (len(head) == 132 and head[:4] in _STARTS_WITHOUT_PREAMBLE)


def read(path: Path, series: int | None) -> ImageFile:
    return read_files([path], series)


def read_files(files: list[Path], series: int | None) -> ImageFile:
    """Read one of the volumes that the frames of `files` make up."""
    volumes = _group_into_volumes([frame for file in files for frame in _read_frame_headers(file)])
    frames = volumes[choose_series(series, [*map(_describe_volume, volumes)])]
    if files_with_tables := [frame.path.name for frame in frames if frame.tags[_USES_LOOKUP_TABLE]]:
        raise ValueError(
            f"{files_with_tables[0]} gives its values by a table. Export it as a TIFF."
        )
    frames.sort(key=lambda frame: (int(frame.tags.get("InstanceNumber", 0)), frame.number))
    tags = frames[0].tags
    steps = [step or None for step in frames[0].numbers("PixelSpacing").tolist()] or [None, None]
    axes = [
        Axis(n, step, "millimeter" if step else None) for n, step in zip("YX", steps, strict=True)
    ]
    leading_axes, direction = [(len(frames), Axis(UNKNOWN))], None
    if all({"ImagePositionPatient", "ImageOrientationPatient"} <= set(f.tags) for f in frames):
        frames, depth, slice_step = _sort_into_stack(frames)
        along_x, along_y = frames[0].numbers("ImageOrientationPatient").reshape(2, 3)
        x, y, z = (frames[0].numbers("ImagePositionPatient") * _TO_RAS).tolist()
        step = float(np.linalg.norm(slice_step))
        columns = np.array([slice_step / step, along_y, along_x]) * _TO_RAS
        direction = direction_or_none(columns.T[::-1])
        axes = [axes[0]._replace(origin=y), axes[1]._replace(origin=x)]
        leading_axes = [
            (len(frames) // depth, Axis("T")),
            (depth, Axis("Z", step, "millimeter", z)),
        ]
    leading_axes = [(size, axis) for size, axis in leading_axes if size > 1]
    colour_shape = (3,) * (tags.get("SamplesPerPixel", 1) > 1)
    shape = (*(size for size, _ in leading_axes), tags["Rows"], tags["Columns"], *colour_shape)
    metadata = {"the DICOM header": True}
    if tags.get("PhotometricInterpretation") == "MONOCHROME1":
        metadata[INVERTED] = True
    return ImageFile(
        _RescaledFrames(files[0], shape, len(leading_axes), frames),
        (*(axis for _, axis in leading_axes), *axes, *[Axis("S")] * len(colour_shape)),
        direction,
        metadata=metadata,
    )


def _read_frame_headers(path: Path) -> Iterator[_Frame]:
    """Yield each frame of a file, with its own tags overriding those common to the file.

    A file that is not an image, such as a directory record, yields nothing.
    """
    header = import_optional("pydicom", "dicom").dcmread(path, stop_before_pixels=True, force=True)
    if "Rows" not in header or "SpectroscopyAcquisitionDataColumns" in header:
        sop_class = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if sop_class is None or "Image Storage" in sop_class.name:
            raise ValueError(f"{path.name} is truncated or damaged. Copy it again.")
        return
    palette = "PALETTE" in header.get("PhotometricInterpretation", "")
    count = int(header.get("NumberOfFrames") or 1)
    shared = list(header.get("SharedFunctionalGroupsSequence", ()))
    per_frame = list(header.get("PerFrameFunctionalGroupsSequence", ()))
    for number in range(count):
        items = [
            element.value[0]
            for group in shared + per_frame[number : number + 1]
            for element in group
            if element.VR == "SQ" and element.value and not element.is_private
        ]
        tags = {
            name: value
            for item in (header, *items)
            for name in _VOLUME_TAGS + _OTHER_TAGS
            if name in item and (value := item.get(name)) not in (None, "")
        }
        tags[_USES_LOOKUP_TABLE] = palette or "ModalityLUTSequence" in header
        tags.setdefault("PixelSpacing", header.get("ImagerPixelSpacing") or ())
        if count > 1 and not per_frame:
            _set_frame_position(tags, header, number)
        yield _Frame(path.resolve(), number, tags)


def _set_frame_position(tags: dict[str, Any], header: Any, number: int) -> None:
    """Set the position in `tags` of frame `number`, for a file that gives only the first frame's.

    If the file does not say how its frames are spaced, the frame is left without a position.
    """
    first_position = np.array(tags.pop("ImagePositionPatient", (0, 0, 0)), float)
    offsets, step = header.get("GridFrameOffsetVector"), header.get("SpacingBetweenSlices")
    if offsets or step:
        orientation = tags.setdefault("ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
        offset = offsets[number] - offsets[0] if offsets else number * step
        tags["ImagePositionPatient"] = first_position + offset * np.cross(
            *np.reshape(orientation, (2, 3))
        )


def _group_into_volumes(frames: list[_Frame]) -> list[list[_Frame]]:
    """Group the frames that agree in `_VOLUME_TAGS` and in their grid. A copy counts once."""
    volumes: list[tuple[list[str], np.ndarray, dict[Any, _Frame]]] = []
    for frame in frames:
        grid = np.r_[frame.numbers("ImageOrientationPatient"), frame.numbers("PixelSpacing")]
        kind = [str(frame.tags.get(name)) for name in _VOLUME_TAGS] + [str(len(grid))]
        matches = (
            v for k, g, v in volumes if k == kind and np.allclose(g, grid, 0, _GRID_TOLERANCE)
        )
        if (volume := next(matches, None)) is None:
            volumes.append((kind, grid, volume := {}))
        identity = [str(frame.tags.get(name)) for name in _IDENTITY_TAGS]
        volume[*identity, frame.number, "SOPInstanceUID" in frame.tags or frame.path] = frame
    return [list(volume.values()) for *_, volume in volumes]


def _describe_volume(frames: list[_Frame]) -> str:
    tags = frames[0].tags
    kind = tags.get("FrameType") or tags.get("ImageType") or []
    words = tags.get("SeriesDescription", ""), "/".join([kind] if isinstance(kind, str) else kind)
    return " ".join([*filter(None, words), f"of {len(frames)} frames"])


def _sort_into_stack(frames: list[_Frame]) -> tuple[list[_Frame], int, np.ndarray]:
    """Sort frames by time point and then by position, and check that they are evenly spaced.

    Return the sorted frames, the number of positions, and the vector from one position to the next.
    """
    normal = np.cross(*frames[0].numbers("ImageOrientationPatient").reshape(2, 3))
    frames_by_position = collections.defaultdict(list)
    for frame in frames:
        frames_by_position[tuple(frame.numbers("ImagePositionPatient").round(3))].append(frame)
    positions = sorted(frames_by_position, key=lambda position: normal @ position)
    slice_step = (
        np.subtract(positions[-1], positions[0]) / (len(positions) - 1)
        if len(positions) > 1
        else normal
    )
    position_error = np.abs(
        positions - np.linspace(positions[0], positions[-1], len(positions))
    ).max()
    if (
        position_error > _MAX_POSITION_ERROR * np.linalg.norm(slice_step)
        or len({*map(len, frames_by_position.values())}) > 1
    ):
        raise ValueError(
            "Its slices are not evenly spaced, so some may be missing. Copy the whole series, "
            "or name its files to denoise each alone."
        )
    repeats = zip(*(frames_by_position[position] for position in positions), strict=True)
    return [frame for repeat in repeats for frame in repeat], len(positions), slice_step


def _value_type(frames: list[_Frame]) -> Any:
    """Return the smallest dtype that holds every rescaled value."""
    bits, signed = frames[0].tags.get("BitsStored", 32), frames[0].tags.get("PixelRepresentation")
    lowest = -(2 ** (bits - 1)) if signed else 0
    rescales = np.array([frame.rescale for frame in frames])
    extremes = rescales @ [[lowest, lowest + 2.0**bits - 1], [1, 1]]
    for dtype in (np.uint8, np.int16, np.uint16) if (rescales % 1 == 0).all() else ():
        if np.iinfo(dtype).min <= extremes.min() and extremes.max() <= np.iinfo(dtype).max:
            return dtype
    return np.float32 if bits <= np.finfo(np.float32).nmant else np.float64


def _decode_frame(path: Path, number: int) -> np.ndarray:
    pydicom, source = import_optional("pydicom", "dicom"), path
    if not pydicom.misc.is_dicom(path):  # a file with no preamble does not name its encoding
        source = dataset = pydicom.dcmread(path, force=True)
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return pydicom.pixels.pixel_array(source, index=number)


class _RescaledFrames(PlaneArray):
    """The frames of a volume, each decoded and rescaled to modality values when it is read."""

    def __init__(
        self, path: Path, shape: tuple[int, ...], leading_ndim: int, frames: list[_Frame]
    ) -> None:
        super().__init__(path, shape, _value_type(frames), leading_ndim)
        self._frame_sources = [(frame.path, frame.number, *frame.rescale) for frame in frames]

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        frame_numbers = np.arange(len(self._frame_sources)).reshape(
            self.shape[: self._leading_ndim]
        )
        for plane_index in plane_indices:
            path, number, slope, intercept = self._frame_sources[frame_numbers[plane_index]]
            try:
                yield _decode_frame(path, number) * slope + intercept
            except (AttributeError, RuntimeError, ValueError) as error:
                raise ValueError(
                    f"{path.name} cannot be decoded ({error}). If it is damaged, copy it again."
                ) from error
