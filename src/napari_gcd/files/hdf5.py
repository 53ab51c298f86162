"""HDF5 and NeXus, through h5py."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.picture import (
    SPACE,
    Axis,
    Picture,
    chosen_series,
    is_image,
    optional,
    unnamed,
)
from napari_gcd.files.stored import Stored
from napari_gcd.model.regions import Region


def read(path: Path, series: int | None) -> Picture:
    with optional("h5py", "hdf5").File(path, "r") as file:
        names = _images(file)
        name = names[chosen_series(series, [f"{name} {file[name].shape}" for name in names])]
        dataset = file[name]
        _check_sources(dataset)
        axes = unnamed(dataset.ndim)
        labels = [dimension.label.upper() for dimension in dataset.dims]
        if len(set(labels) & set("TCZYX")) == dataset.ndim:
            axes = tuple(map(Axis, labels))
        sizes = np.ravel(dataset.attrs.get("element_size_um", ()))[-dataset.ndim :].tolist()
        known = {
            name: Axis(name, size or None, "micrometer")
            for name, size in zip(SPACE[::-1], sizes[::-1], strict=False)
        }
        if len(known) == dataset.ndim and not any(labels):
            axes = tuple(reversed(known.values()))
        return Picture(
            Dataset(path, name, dataset.shape, dataset.dtype),
            tuple(known.get(axis.name, axis) for axis in axes),
            described={"the file's other data and attributes": True},
        )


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
        with optional("h5py", "hdf5").File(self._path, "r") as file:
            return np.asarray(file[self._name][index], self.dtype)


def _images(file: Any) -> list[str]:
    """The names of the NeXus signals that are images, or else of all datasets that are."""
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    signals = [
        f"{name}/{text(node.attrs.get('signal', 'data'))}"
        for name, node in nodes.items()
        if text(node.attrs.get("NX_class", "")) == "NXdata"
    ]
    if found := {file[name]: name for name in signals if is_image(file.get(name))}:
        return list(found.values())
    for name in signals:
        if file.get(name) is None and file.get(name, getlink=True) is not None:
            raise ValueError(
                f"Its {name} is a link to a file that is missing. Copy it with its linked files."
            )
    return [name for name, node in nodes.items() if is_image(node)]


def _check_sources(dataset: Any) -> None:
    """HDF5 fills in for the missing files of a virtual dataset, and says nothing."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = Path(source.file_name)
        if not ((folder / name).exists() or (folder / name.name).is_file()):
            raise ValueError(f"Its pixels are in {name}, which is missing. Copy that beside it.")
