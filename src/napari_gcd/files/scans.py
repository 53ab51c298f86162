"""Reading raw CT scans: Data Exchange, NXtomo and its relatives, and any stack of projections."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import formats
from napari_gcd.files.formats import hdf5
from napari_gcd.files.image_file import choose_series
from napari_gcd.files.stored import StoredArray
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import Array
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_PROJECTION, _FLAT, _DARK = range(3)  # NXtomo's image keys
_ANGLE_NAME_PATTERNS = "rotation_angle", "theta|angle|rot|omega"
"""Regular expressions for the name of the dataset of angles, in order of preference."""
_MAX_SPAN_IN_RADIANS = 2 * np.pi + 0.1
"""Angles without a unit that span more than this, just over a turn, are taken to be degrees."""
_MIN_FLAT_BRIGHTNESS = 0.5
"""A flat whose mean is below this fraction of the brightest flat's is taken to have no beam."""


@dataclasses.dataclass(frozen=True, eq=False)
class RawScan:
    """A scan's projections as they were recorded, with what is needed to correct them."""

    frames: Array
    """The projections, on the axes (view, row, column)."""
    angles: np.ndarray | None = None
    """The angle of each view, in radians."""
    flat: np.ndarray | None = None
    """The mean flat field: a frame with the beam on and no object."""
    dark: np.ndarray | None = None
    """The mean dark field: a frame with the beam off."""
    pixel: Axis = Axis("X")  # noqa: RUF009
    """The width of a detector pixel, as the step and unit of an axis."""
    companions: tuple[Path, ...] = ()
    """Other files that hold some of the scan."""


def read(path: Path, series: int | None = None) -> RawScan:
    """Read a Data Exchange or NXtomo scan, or else any image as a stack of projections."""
    if (raw := _read_hdf5(path, series)) is None:
        image_file = formats.read(path, series)
        raw = RawScan(
            as_frames(image_file.data), pixel=image_file.axis("X"), companions=image_file.companions
        )
    if not raw.frames.shape[0]:
        raise ValueError(
            "It holds no projections. If it has only flats or darks, pass it as those."
        )
    return raw


def _read_hdf5(path: Path, series: int | None) -> RawScan | None:
    """Read a Data Exchange or NXtomo scan. Return None if the file is neither."""
    if formats.split_name(path)[1] != "hdf5" or not path.is_file():
        return None
    with hdf5.open_file(path) as file:
        if "exchange" in (nodes := hdf5.nodes_in(file)):
            return _read_data_exchange(path, file)
        detectors = _find_detectors(nodes)
        return (
            _read_nexus(path, file, nodes, detectors[choose_series(series, detectors)])
            if detectors
            else None
        )


def _mean_frame(frames: Array, *, is_flat: bool) -> np.ndarray | None:
    """Return the mean of the valid frames, or of all if none is valid, or None for no frames.

    A frame is invalid if its mean is not finite, or if it is a flat that the beam missed.
    """
    means = np.array([np.mean(frames[n], dtype=np.float64) for n in range(frames.shape[0])])
    valid = np.isfinite(means)
    if is_flat and valid.any():
        valid &= means >= _MIN_FLAT_BRIGHTNESS * means[valid].max()
    indices = np.flatnonzero(valid) if valid.any() else range(len(means))
    total = sum((frames[n] for n in indices), np.zeros(frames.shape[1:]))
    return total / len(indices) if len(indices) else None


def read_flat_or_dark(path: Path, scan: RawScan, name: str) -> np.ndarray | None:
    """Return the mean flat or dark field for `scan`, as `name` is "flat" or "dark".

    `path` is another scan, or a file or a folder of frames. If another scan lacks that field, its
    projections are averaged instead.
    """
    if (other := _read_hdf5(path, None)) is not None:
        field = getattr(other, name)
        return _mean_frame(other.frames, is_flat=name == "flat") if field is None else field
    data = formats.read(path).data
    if data.shape == scan.frames.shape[1:]:
        return np.asarray(data[:], np.float64)
    return _mean_frame(as_frames(data), is_flat=name == "flat")


def as_frames(data: Array) -> Array:
    """Return a stack of projections, or one sinogram, on the axes (view, row, column)."""
    if len(data.shape) not in (2, 3) or data.dtype.kind not in "iuf":
        raise ValueError(
            f"It holds {data.dtype} of shape {data.shape}. Projections must be numbers on "
            "(angle, row, column), or a sinogram on (angle, column)."
        )
    return data if len(data.shape) == 3 else np.asarray(data[:])[:, None]


def parse_angles(text: str, count: int) -> np.ndarray:
    """Return angles in radians, from the name of a file that lists them or a range of degrees.

    A range is divided among `count` views: "0:180" stops one step short of its end, and "0..180"
    includes its end.
    """
    number = r"\s*([-+]?\d+(?:\.\d+)?)\s*"
    if match := re.fullmatch(rf"{number}(:|\.\.){number}", text):
        return np.radians(np.linspace(float(match[1]), float(match[3]), count, match[2] == ".."))
    try:
        if (path := Path(text)).suffix == ".npy":
            return _to_radians(np.load(path))
        encoded = path.read_bytes()
        content = encoded.decode(
            "utf-16" if encoded[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
        lines = [
            line
            for full_line in content.splitlines()
            if (line := full_line.partition("#")[0].strip())
        ]
        # In a single column, a lone comma is a decimal comma.
        if len(lines) > 1 and all(len(re.split(r"[\s;]+", line)) == 1 for line in lines):
            lines = [line.replace(",", ".") if line.count(",") == 1 else line for line in lines]
        lines = lines[bool(lines) and lines[0].strip('"')[0].isalpha() :]  # skip a column's title
        return _to_radians(np.array(re.findall(r'[^\s,;"]+', " ".join(lines)), np.float64))
    except (OSError, ValueError) as error:
        raise ValueError(
            f"The angles {text!r} cannot be read ({error}). Give a range of degrees such as 0:180, "
            "or a file with one number for each projection."
        ) from None


def _to_radians(angles: np.ndarray, unit: str = "") -> np.ndarray:
    """Return `angles` in radians. With no unit, they are degrees if they span much over 2 pi."""
    angles, unit = np.ravel(angles).astype(np.float64), unit.lower()
    are_degrees = unit.startswith("deg") or (
        not unit.startswith("rad") and np.ptp(angles) > _MAX_SPAN_IN_RADIANS
    )
    return np.radians(angles) if are_degrees else angles


def _read_angles(dataset: Any, selection: Any = slice(None)) -> np.ndarray | None:
    """Return the selected angles of an HDF5 dataset in radians, or None if there are none."""
    if dataset is None or not (angles := np.ravel(dataset[()])[selection]).size:
        return None
    return _to_radians(angles, hdf5.attribute_text(dataset.attrs.get("units", "")))


def _read_data_exchange(path: Path, file: Any) -> RawScan:
    def frames(name: str) -> Array:
        dataset = _require_dataset(file, name := f"exchange/{name}")
        stored = hdf5.Dataset(path, name, dataset.shape, dataset.dtype)
        by_row = hdf5.attribute_text(dataset.attrs.get("axes", "")).startswith("y:")
        return (
            _FrameSubset(stored, np.arange(dataset.shape[by_row]), by_row)
            if dataset.ndim == 3
            else np.asarray(stored[:])[None]
        )

    group = file["exchange"]
    flat, dark = (
        _mean_frame(frames(n), is_flat=n == "data_white") if n in group else None
        for n in ("data_white", "data_dark")
    )
    return RawScan(
        frames("data"),
        _read_angles(group.get("theta")),
        flat,
        dark,
        companions=_linked_files(group),
    )


def _find_detectors(nodes: dict[str, Any]) -> list[str]:
    """Return the names of the NeXus groups that have image keys and a 3D dataset of frames.

    If there is none, return the first group with image keys whose frames are missing or misshapen,
    so that reading it reports the fault.
    """
    groups = {
        name: node
        for name, node in nodes.items()
        if hasattr(node, "keys") and {"data", "image_key"} <= set(node)
    }
    complete = {
        node["data"]: name
        for name, node in groups.items()
        if getattr(node.get("data"), "ndim", 0) == 3
    }
    return list(complete.values()) or list(groups)[:1]


def _read_nexus(path: Path, file: Any, nodes: dict[str, Any], detector: str) -> RawScan:
    keys = np.ravel(file[f"{detector}/image_key"][()])
    dataset = _require_dataset(file, name := f"{detector}/data")
    if dataset.ndim != 3 or len(dataset) != len(keys):
        raise ValueError(
            f"It lists {len(keys)} frames, and holds the shape {dataset.shape}. "
            "If the scan was cut short, export what there is with its angles."
        )
    stored = hdf5.Dataset(path, name, dataset.shape, dataset.dtype)
    frames_by_kind = [
        _FrameSubset(stored, np.flatnonzero(keys == kind)) for kind in (_PROJECTION, _FLAT, _DARK)
    ]
    pixel, pixel_size = Axis("X"), file.get(f"{detector}/x_pixel_size")
    if pixel_size is not None and pixel_size.dtype.kind == "f" and np.ravel(pixel_size[()])[0] > 0:
        pixel = Axis(
            "X",
            float(np.ravel(pixel_size[()])[0]),
            unit_named(hdf5.attribute_text(pixel_size.attrs.get("units", ""))),
        )
    angles = _read_angles(
        _find_angle_dataset(nodes, detector.partition("/")[0], keys.shape), keys == _PROJECTION
    )
    return RawScan(
        frames_by_kind[0],
        angles,
        _mean_frame(frames_by_kind[1], is_flat=True),
        _mean_frame(frames_by_kind[2], is_flat=False),
        pixel,
        _linked_files(file),
    )


def _find_angle_dataset(nodes: dict[str, Any], entry: str, shape: tuple[int, ...]) -> Any:
    """Return the dataset of rotation angles within the NeXus `entry`, or None.

    Of the datasets that have a matching name and the given `shape`, the one whose values span the
    widest range is taken.
    """
    groups = [g for n, g in nodes.items() if n.partition("/")[0] == entry and hasattr(g, "keys")]
    for pattern in _ANGLE_NAME_PATTERNS:
        matches = (
            group.get(key) for group in groups for key in group if re.search(pattern, key, re.I)
        )
        if candidates := [
            n for n in matches if getattr(n, "shape", ()) == shape and n.dtype.kind in "iuf"
        ]:
            return max(candidates, key=lambda node: np.ptp(node[()]))
    return None


def _require_dataset(file: Any, name: str) -> Any:
    """Return the dataset `name`, or raise ValueError if it or a file that it needs is missing."""
    if (dataset := file.get(name)) is None:
        linked_file = getattr(file.get(name, getlink=True), "filename", None)
        raise ValueError(
            f"Its frames are in {linked_file}, which is missing. Copy it with its linked files."
            if linked_file
            else f"It lacks its frames, {name}. Copy it with its linked files."
        )
    hdf5.check_sources(dataset)
    return dataset


def _linked_files(group: Any) -> tuple[Path, ...]:
    """Return the files that hold the nodes of an HDF5 group, following external links."""
    return tuple({Path(node.file.filename) for node in hdf5.nodes_in(group).values()})


class _FrameSubset(StoredArray):
    """The frames of a dataset that have the given numbers, on the axes (view, row, column).

    If `by_row`, the dataset holds sinograms, on the axes (row, view, column).
    """

    def __init__(self, stored: Array, frame_numbers: np.ndarray, by_row: bool = False) -> None:
        super().__init__(
            (len(frame_numbers), stored.shape[not by_row], stored.shape[2]), stored.dtype
        )
        self._stored, self._frame_numbers, self._by_row = stored, frame_numbers, by_row

    def _read(self, index: Region) -> np.ndarray:
        frame_numbers = self._frame_numbers[index[0]]
        runs = np.split(frame_numbers, 1 + np.flatnonzero(np.diff(frame_numbers) != 1))
        spans = [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
        if self._by_row:
            return np.concatenate(
                [self._stored[index[1], span, index[2]].swapaxes(0, 1) for span in spans]
            )
        return np.concatenate([self._stored[span, *index[1:]] for span in spans])
