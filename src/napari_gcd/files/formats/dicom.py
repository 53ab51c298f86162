"""DICOM files and folders of them, through pydicom, in the modality's values such as HU."""

import collections
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.files.image_file import INVERTED, ImageFile, chosen_series, turn_of
from napari_gcd.files.stored import Planes
from napari_gcd.model.axes import UNKNOWN, Axis
from napari_gcd.model.checks import optional

_TO_RAS = np.array([-1, -1, 1])
"""DICOM's x and y run the other way from NIfTI's, whose world a `ImageFile` has."""
_UNEVEN = 0.05
"""How far a slice may be from an even stack, in steps. Scanners round their positions."""
_KIND = ("SeriesNumber", "SeriesInstanceUID", "FrameType", "ImageType", "EchoNumbers",
         "EffectiveEchoTime", "Rows", "Columns", "PhotometricInterpretation")  # fmt: skip
"""Frames that differ in any of these are not of one volume."""
_NUMBERS = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing", "RescaleSlope",
            "RescaleIntercept", "DoseGridScaling", "InstanceNumber", "SamplesPerPixel",
            "BitsStored", "PixelRepresentation", "SeriesDescription",
            "SOPInstanceUID")  # fmt: skip
_IDENTITY = "SOPInstanceUID", "InstanceNumber", "ImagePositionPatient"
_BY_TABLE = "values by a table"
_ROUNDING = 1e-3  # by which the directions and pixel sizes of one volume's slices may differ
_BARE_STARTS = [bytes([8, 0, element, 0]) for element in (0, 5, 8, 0x16)]
"""The tags with which a file starts if it has no preamble."""


class _Frame(NamedTuple):
    path: Path
    number: int
    tags: dict[str, Any]

    def numbers(self, name: str) -> np.ndarray:
        return np.array(self.tags.get(name, ()), float)

    @property
    def rescale(self) -> tuple[float, float]:
        slope = self.tags.get("RescaleSlope", self.tags.get("DoseGridScaling", 1))
        return float(slope), float(self.tags.get("RescaleIntercept", 0))


def is_dicom(path: Path) -> bool:
    """By its content, as scanners give their files any name."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        head = file.read(132)
    return head[128:] == b"DICM" or (len(head) == 132 and head[:4] in _BARE_STARTS)


def read(path: Path, series: int | None) -> ImageFile:
    return read_files([path], series)


def read_files(files: list[Path], series: int | None) -> ImageFile:
    every = _volumes([frame for file in files for frame in _frames(file)])
    frames = every[chosen_series(series, [*map(_description, every)])]
    if by_table := [frame.path.name for frame in frames if frame.tags[_BY_TABLE]]:
        raise ValueError(f"{by_table[0]} gives its values by a table. Export it as a TIFF.")
    frames.sort(key=lambda frame: (int(frame.tags.get("InstanceNumber", 0)), frame.number))
    tags = frames[0].tags
    steps = [step or None for step in frames[0].numbers("PixelSpacing").tolist()] or [None, None]
    axes = [
        Axis(n, step, "millimeter" if step else None) for n, step in zip("YX", steps, strict=True)
    ]
    leading, direction = [(len(frames), Axis(UNKNOWN))], None
    if all({"ImagePositionPatient", "ImageOrientationPatient"} <= set(f.tags) for f in frames):
        frames, depth, through = _stacked(frames)
        along_x, along_y = frames[0].numbers("ImageOrientationPatient").reshape(2, 3)
        x, y, z = (frames[0].numbers("ImagePositionPatient") * _TO_RAS).tolist()
        step = float(np.linalg.norm(through))
        columns = np.array([through / step, along_y, along_x]) * _TO_RAS
        direction = turn_of(columns.T[::-1])
        axes = [axes[0]._replace(origin=y), axes[1]._replace(origin=x)]
        leading = [
            (len(frames) // depth, Axis("T")),
            (depth, Axis("Z", step, "millimeter", z)),
        ]
    leading = [(size, axis) for size, axis in leading if size > 1]
    colours = (3,) * (tags.get("SamplesPerPixel", 1) > 1)
    shape = (*(size for size, _ in leading), tags["Rows"], tags["Columns"], *colours)
    metadata = {"the DICOM header": True}
    if tags.get("PhotometricInterpretation") == "MONOCHROME1":
        metadata[INVERTED] = True
    return ImageFile(
        _Rescaled(files[0], shape, len(leading), frames),
        (*(axis for _, axis in leading), *axes, *[Axis("S")] * len(colours)),
        direction,
        metadata=metadata,
    )


def _frames(path: Path) -> Iterator[_Frame]:
    """Each frame's own tags, over those that its file shares. A directory record has none."""
    header = optional("pydicom", "dicom").dcmread(path, stop_before_pixels=True, force=True)
    if "Rows" not in header or "SpectroscopyAcquisitionDataColumns" in header:
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        if kind is None or "Image Storage" in kind.name:
            raise ValueError(f"{path.name} is truncated or damaged. Copy it again.")
        return
    palette = "PALETTE" in header.get("PhotometricInterpretation", "")
    count = int(header.get("NumberOfFrames") or 1)
    shared = list(header.get("SharedFunctionalGroupsSequence", ()))
    own = list(header.get("PerFrameFunctionalGroupsSequence", ()))
    for number in range(count):
        items = [
            element.value[0]
            for group in shared + own[number : number + 1]
            for element in group
            if element.VR == "SQ" and element.value and not element.is_private
        ]
        tags = {
            name: value
            for item in (header, *items)
            for name in _KIND + _NUMBERS
            if name in item and (value := item.get(name)) not in (None, "")
        }
        tags[_BY_TABLE] = palette or "ModalityLUTSequence" in header
        tags.setdefault("PixelSpacing", header.get("ImagerPixelSpacing") or ())
        if count > 1 and not own:
            _place(tags, header, number)
        yield _Frame(path.resolve(), number, tags)


def _place(tags: dict[str, Any], header: Any, number: int) -> None:
    """Move a frame from the one position that its file gives, which is that of the first."""
    first = np.array(tags.pop("ImagePositionPatient", (0, 0, 0)), float)
    offsets, step = header.get("GridFrameOffsetVector"), header.get("SpacingBetweenSlices")
    if offsets or step:
        turn = tags.setdefault("ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
        offset = offsets[number] - offsets[0] if offsets else number * step
        tags["ImagePositionPatient"] = first + offset * np.cross(*np.reshape(turn, (2, 3)))


def _volumes(frames: list[_Frame]) -> list[list[_Frame]]:
    """Frames of one kind on one grid. A copy of a frame counts once."""
    volumes: list[tuple[list[str], np.ndarray, dict[Any, _Frame]]] = []
    for frame in frames:
        grid = np.r_[frame.numbers("ImageOrientationPatient"), frame.numbers("PixelSpacing")]
        kind = [str(frame.tags.get(name)) for name in _KIND] + [str(len(grid))]
        alike = (v for k, g, v in volumes if k == kind and np.allclose(g, grid, 0, _ROUNDING))
        if (volume := next(alike, None)) is None:
            volumes.append((kind, grid, volume := {}))
        facts = [str(frame.tags.get(name)) for name in _IDENTITY]
        volume[*facts, frame.number, "SOPInstanceUID" in frame.tags or frame.path] = frame
    return [list(volume.values()) for *_, volume in volumes]


def _description(frames: list[_Frame]) -> str:
    tags = frames[0].tags
    kind = tags.get("FrameType") or tags.get("ImageType") or []
    words = tags.get("SeriesDescription", ""), "/".join([kind] if isinstance(kind, str) else kind)
    return " ".join([*filter(None, words), f"of {len(frames)} frames"])


def _stacked(frames: list[_Frame]) -> tuple[list[_Frame], int, np.ndarray]:
    """The frames by repeat and then by position, how many positions, and the step between two."""
    normal = np.cross(*frames[0].numbers("ImageOrientationPatient").reshape(2, 3))
    at = collections.defaultdict(list)
    for frame in frames:
        at[tuple(frame.numbers("ImagePositionPatient").round(3))].append(frame)
    places = sorted(at, key=lambda place: normal @ place)
    through = np.subtract(places[-1], places[0]) / (len(places) - 1) if len(places) > 1 else normal
    off = np.abs(places - np.linspace(places[0], places[-1], len(places))).max()
    if off > _UNEVEN * np.linalg.norm(through) or len({*map(len, at.values())}) > 1:
        raise ValueError(
            "Its slices are not evenly spaced, so some may be missing. Copy the whole series, "
            "or name its files to denoise each alone."
        )
    repeats = zip(*(at[place] for place in places), strict=True)
    return [frame for repeat in repeats for frame in repeat], len(places), through


def _value_type(frames: list[_Frame]) -> Any:
    """The smallest type that holds every rescaled value."""
    bits, signed = frames[0].tags.get("BitsStored", 32), frames[0].tags.get("PixelRepresentation")
    lowest = -(2 ** (bits - 1)) if signed else 0
    rescales = np.array([frame.rescale for frame in frames])
    ends = rescales @ [[lowest, lowest + 2.0**bits - 1], [1, 1]]
    for kind in (np.uint8, np.int16, np.uint16) if (rescales % 1 == 0).all() else ():
        if np.iinfo(kind).min <= ends.min() and ends.max() <= np.iinfo(kind).max:
            return kind
    return np.float32 if bits <= np.finfo(np.float32).nmant else np.float64


def _decoded(path: Path, number: int) -> np.ndarray:
    pydicom, source = optional("pydicom", "dicom"), path
    if not pydicom.misc.is_dicom(path):  # with no preamble, it does not name its encoding
        source = whole = pydicom.dcmread(path, force=True)
        whole.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return pydicom.pixels.pixel_array(source, index=number)


class _Rescaled(Planes):
    def __init__(
        self, path: Path, shape: tuple[int, ...], leading: int, frames: list[_Frame]
    ) -> None:
        super().__init__(path, shape, _value_type(frames), leading)
        self._frames = [(frame.path, frame.number, *frame.rescale) for frame in frames]

    def _planes(self, places: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        numbers = np.arange(len(self._frames)).reshape(self.shape[: self._leading])
        for place in places:
            path, number, slope, intercept = self._frames[numbers[place]]
            try:
                yield _decoded(path, number) * slope + intercept
            except (AttributeError, RuntimeError, ValueError) as error:
                raise ValueError(
                    f"{path.name} cannot be decoded ({error}). If it is damaged, copy it again."
                ) from error
