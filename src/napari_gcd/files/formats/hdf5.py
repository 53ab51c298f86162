"""HDF5 and NeXus, through h5py."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.image_file import ImageFile, chosen_series, is_image, unnamed
from napari_gcd.files.stored import Stored
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import optional
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_LETTERS = "TCZYX"


def read(path: Path, series: int | None) -> ImageFile:
    with opened(path) as file:
        names = _images(file)
        name = names[chosen_series(series, [f"{name} {file[name].shape}" for name in names])]
        dataset = file[name]
        check_sources(dataset)
        return ImageFile(
            Dataset(path, name, dataset.shape, dataset.dtype),
            _axes(dataset, file[name.rpartition("/")[0] or "/"]),
            metadata={f"what the file holds beside the pixels of {name}": True},
        )


def opened(path: Path) -> Any:
    optional("hdf5plugin", "hdf5")  # the filters that detectors compress with
    return optional("h5py", "hdf5").File(path, "r")


def nodes_in(group: Any, prefix: str = "", seen: set[Any] | None = None) -> dict[str, Any]:
    """Every group and dataset once, by name, through links to other files too."""
    found, seen = {}, {group} if seen is None else seen
    for key in group:
        if (node := group.get(key)) is not None and node not in seen:
            seen.add(node)
            found[prefix + key] = node
            found |= nodes_in(node, f"{prefix}{key}/", seen) if hasattr(node, "keys") else {}
    return found


def _axes(dataset: Any, group: Any) -> tuple[Axis, ...]:
    """By NeXus's coordinates, the dimensions' labels, or the pixel size that Fiji reads."""
    listed = [text(each) for each in np.ravel(group.attrs.get("axes", ()))]
    if len({name.upper() for name in listed} & set(_LETTERS)) == len(listed) == dataset.ndim:
        return tuple(_spaced(name.upper(), group.get(name)) for name in listed)
    sizes = np.ravel(dataset.attrs.get("element_size_um", ()))[-dataset.ndim :].tolist()
    pairs = zip(SPACE[::-1], sizes[::-1], strict=False)
    known = {name: Axis(name, size or None, "micrometer") for name, size in pairs}
    names = [dimension.label.upper() for dimension in dataset.dims]
    if len(set(names) & set(_LETTERS)) < dataset.ndim:
        names = [axis.name for axis in unnamed(dataset.ndim)]
        names[dataset.ndim - len(known) :] = reversed(known)
    return tuple(known.get(name, Axis(name)) for name in names)


def _spaced(name: str, coordinates: Any) -> Axis:
    places = np.ravel(() if coordinates is None else coordinates[()])
    if name == "C" or places.dtype.kind not in "iuf" or len(places) < 2:
        return Axis(name)
    step, unit = np.ptp(places) / (len(places) - 1), text(coordinates.attrs.get("units", ""))
    return Axis(name, float(step) or None, unit_named(unit), float(places[0]))


def text(attribute: Any) -> str:
    """An attribute as a string, however it is stored. Imaris has arrays of single letters."""
    parts = np.ravel(attribute).tolist()
    if all(isinstance(part, bytes) for part in parts):
        return b"".join(parts).decode(errors="replace")
    return "".join(map(str, parts))


class Dataset(Stored):
    """A dataset, or as much of its start as `shape` says."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(shape, dtype)
        self._path, self._name = path.resolve(), name

    def _read(self, index: Region) -> np.ndarray:
        with opened(self._path) as file:
            return np.asarray(file[self._name][index], self.dtype)


def _images(file: Any) -> list[str]:
    """The names of the NeXus signals that are images, or else of all datasets that are."""
    nodes = nodes_in(file)
    signals = [
        f"{name}/{key}"
        for name, node in nodes.items()
        if text(node.attrs.get("NX_class", "")) == "NXdata"
        for key in ([text(node.attrs["signal"])] if "signal" in node.attrs else node)
    ]
    if found := {file[name]: name for name in signals if is_image(file.get(name))}:
        return list(found.values())
    for name in signals:
        if file.get(name) is None and file.get(name, getlink=True) is not None:
            raise ValueError(
                f"Its {name} is a link to a file that is missing. Copy it with its linked files."
            )
    return [name for name, node in nodes.items() if is_image(node)]


def check_sources(dataset: Any) -> None:
    """HDF5 fills in for the missing files of a virtual dataset, and says nothing."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = Path(source.file_name)
        places = [folder / name, folder / name.name] if name.name else [dataset.file.filename]
        if not (path := next((Path(each) for each in places if Path(each).is_file()), None)):
            raise ValueError(f"Its pixels are in {name}, which is missing. Copy that beside it.")
        with opened(path) as file:
            if file.get(source.dset_name) is None:
                raise ValueError(
                    f"{path.name} lacks its pixels, {source.dset_name}. Copy it again."
                )
