"""Raw scans: Data Exchange, NXtomo and its relatives, and any stack of projections."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import formats
from napari_gcd.files.formats import hdf5
from napari_gcd.files.image_file import chosen_series
from napari_gcd.files.stored import Stored
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import Array
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_PROJECTION, _FLAT, _DARK = range(3)  # NXtomo's image keys
_ANGLE_NAMES = "rotation_angle", "theta|angle|rot|omega"
_MOST_RADIANS = 2 * np.pi + 0.1
_DIM = 0.5  # of the brightest flat


@dataclasses.dataclass(frozen=True, eq=False)
class RawScan:
    frames: Array
    """On (view, row, column)."""
    angles: np.ndarray | None = None
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    pixel: Axis = Axis("X")  # noqa: RUF009
    companions: tuple[Path, ...] = ()
    """Other files that hold some of it."""


def read(path: Path, series: int | None = None) -> RawScan:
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
    if formats.split_name(path)[1] != "hdf5" or not path.is_file():
        return None
    with hdf5.opened(path) as file:
        if "exchange" in (nodes := hdf5.nodes_in(file)):
            return _data_exchange(path, file)
        found = _detectors(nodes)
        return _nexus(path, file, nodes, found[chosen_series(series, found)]) if found else None


def _mean_frame(frames: Array, *, lit: bool) -> np.ndarray | None:
    """Spoilt frames are left out, and if they are to be `lit`, those that the beam missed."""
    levels = np.array([np.mean(frames[n], dtype=np.float64) for n in range(frames.shape[0])])
    good = np.isfinite(levels)
    if lit and good.any():
        good &= levels >= _DIM * levels[good].max()
    kept = np.flatnonzero(good) if good.any() else range(len(levels))
    total = sum((frames[n] for n in kept), np.zeros(frames.shape[1:]))
    return total / len(kept) if len(kept) else None


def read_field(path: Path, like: RawScan, name: str) -> np.ndarray | None:
    """The mean "flat" or "dark" of another scan, or of the frames in a file or a folder."""
    if (other := _read_hdf5(path, None)) is not None:
        own = getattr(other, name)
        return _mean_frame(other.frames, lit=name == "flat") if own is None else own
    data = formats.read(path).data
    if data.shape == like.frames.shape[1:]:
        return np.asarray(data[:], np.float64)
    return _mean_frame(as_frames(data), lit=name == "flat")


def as_frames(data: Array) -> Array:
    """A stack of projections, or one sinogram, on (view, row, column)."""
    if len(data.shape) not in (2, 3) or data.dtype.kind not in "iuf":
        raise ValueError(
            f"It holds {data.dtype} of shape {data.shape}. Projections must be numbers on "
            "(angle, row, column), or a sinogram on (angle, column)."
        )
    return data if len(data.shape) == 3 else np.asarray(data[:])[:, None]


def angles_from(text: str, count: int) -> np.ndarray:
    """In radians, from a file that lists them, or from a range of degrees for `count` views:
    "0:180" stops one step short of its end, and "0..180" on it."""
    number = r"\s*([-+]?\d+(?:\.\d+)?)\s*"
    if found := re.fullmatch(rf"{number}(:|\.\.){number}", text):
        return np.radians(np.linspace(float(found[1]), float(found[3]), count, found[2] == ".."))
    try:
        if (path := Path(text)).suffix == ".npy":
            return _radians(np.load(path))
        raw = path.read_bytes()
        content = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        lines = [line for each in content.splitlines() if (line := each.partition("#")[0].strip())]
        if len(lines) > 1 and all(len(re.split(r"[\s;]+", line)) == 1 for line in lines):
            lines = [line.replace(",", ".") if line.count(",") == 1 else line for line in lines]
        lines = lines[bool(lines) and lines[0].strip('"')[0].isalpha() :]  # a column's title
        return _radians(np.array(re.findall(r'[^\s,;"]+', " ".join(lines)), np.float64))
    except (OSError, ValueError) as error:
        raise ValueError(
            f"The angles {text!r} cannot be read ({error}). Give a range of degrees such as 0:180, "
            "or a file with one number for each projection."
        ) from None


def _radians(angles: np.ndarray, unit: str = "") -> np.ndarray:
    """With no unit, those that span over a turn in radians are degrees."""
    angles, unit = np.ravel(angles).astype(np.float64), unit.lower()
    degrees = unit.startswith("deg") or (
        not unit.startswith("rad") and np.ptp(angles) > _MOST_RADIANS
    )
    return np.radians(angles) if degrees else angles


def _angles_in(dataset: Any, kept: Any = slice(None)) -> np.ndarray | None:
    if dataset is None or not (angles := np.ravel(dataset[()])[kept]).size:
        return None
    return _radians(angles, hdf5.text(dataset.attrs.get("units", "")))


def _data_exchange(path: Path, file: Any) -> RawScan:
    def frames(name: str) -> Array:
        dataset = _dataset(file, name := f"exchange/{name}")
        stored = hdf5.Dataset(path, name, dataset.shape, dataset.dtype)
        by_row = hdf5.text(dataset.attrs.get("axes", "")).startswith("y:")
        return (
            _Frames(stored, np.arange(dataset.shape[by_row]), by_row)
            if dataset.ndim == 3
            else np.asarray(stored[:])[None]
        )

    group = file["exchange"]
    flat, dark = (
        _mean_frame(frames(n), lit=n == "data_white") if n in group else None
        for n in ("data_white", "data_dark")
    )
    return RawScan(
        frames("data"), _angles_in(group.get("theta")), flat, dark, companions=_linked(group)
    )


def _detectors(nodes: dict[str, Any]) -> list[str]:
    """The groups that have frames with image keys; or else one whose frames are missing."""
    groups = {
        n: g for n, g in nodes.items() if hasattr(g, "keys") and {"data", "image_key"} <= set(g)
    }
    whole = {g["data"]: n for n, g in groups.items() if getattr(g.get("data"), "ndim", 0) == 3}
    return list(whole.values()) or list(groups)[:1]


def _nexus(path: Path, file: Any, nodes: dict[str, Any], detector: str) -> RawScan:
    keys = np.ravel(file[f"{detector}/image_key"][()])
    dataset = _dataset(file, name := f"{detector}/data")
    if dataset.ndim != 3 or len(dataset) != len(keys):
        raise ValueError(
            f"It lists {len(keys)} frames, and holds the shape {dataset.shape}. "
            "If the scan was cut short, export what there is with its angles."
        )
    stored = hdf5.Dataset(path, name, dataset.shape, dataset.dtype)
    kinds = [_Frames(stored, np.flatnonzero(keys == kind)) for kind in (_PROJECTION, _FLAT, _DARK)]
    pixel, size = Axis("X"), file.get(f"{detector}/x_pixel_size")
    if size is not None and size.dtype.kind == "f" and np.ravel(size[()])[0] > 0:
        pixel = Axis(
            "X", float(np.ravel(size[()])[0]), unit_named(hdf5.text(size.attrs.get("units", "")))
        )
    angles = _angles_in(
        _turning(nodes, detector.partition("/")[0], keys.shape), keys == _PROJECTION
    )
    return RawScan(
        kinds[0],
        angles,
        _mean_frame(kinds[1], lit=True),
        _mean_frame(kinds[2], lit=False),
        pixel,
        _linked(file),
    )


def _turning(nodes: dict[str, Any], entry: str, shape: tuple[int, ...]) -> Any:
    """The dataset of angles: of those in `entry` that are named so, the one that moves most."""
    groups = [g for n, g in nodes.items() if n.partition("/")[0] == entry and hasattr(g, "keys")]
    for words in _ANGLE_NAMES:
        named = (group.get(key) for group in groups for key in group if re.search(words, key, re.I))
        if found := [
            n for n in named if getattr(n, "shape", ()) == shape and n.dtype.kind in "iuf"
        ]:
            return max(found, key=lambda node: np.ptp(node[()]))
    return None


def _dataset(file: Any, name: str) -> Any:
    if (dataset := file.get(name)) is None:
        linked = getattr(file.get(name, getlink=True), "filename", None)
        raise ValueError(
            f"Its frames are in {linked}, which is missing. Copy it with its linked files."
            if linked
            else f"It lacks its frames, {name}. Copy it with its linked files."
        )
    hdf5.check_sources(dataset)
    return dataset


def _linked(group: Any) -> tuple[Path, ...]:
    return tuple({Path(node.file.filename) for node in hdf5.nodes_in(group).values()})


class _Frames(Stored):
    """Some frames of a dataset, which may be stored `by_row`, as sinograms."""

    def __init__(self, stored: Array, numbers: np.ndarray, by_row: bool = False) -> None:
        super().__init__((len(numbers), stored.shape[not by_row], stored.shape[2]), stored.dtype)
        self._stored, self._numbers, self._by_row = stored, numbers, by_row

    def _read(self, index: Region) -> np.ndarray:
        numbers = self._numbers[index[0]]
        runs = np.split(numbers, 1 + np.flatnonzero(np.diff(numbers) != 1))
        cuts = [slice(int(run[0]), int(run[-1]) + 1) for run in runs]
        if self._by_row:
            return np.concatenate(
                [self._stored[index[1], cut, index[2]].swapaxes(0, 1) for cut in cuts]
            )
        return np.concatenate([self._stored[cut, *index[1:]] for cut in cuts])
