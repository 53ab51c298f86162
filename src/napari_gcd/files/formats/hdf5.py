"""HDF5 and NeXus, through h5py."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.image_file import ImageFile, choose_series, default_axes, is_image
from napari_gcd.files.stored import StoredArray
from napari_gcd.model.axes import SPACE, Axis
from napari_gcd.model.checks import import_optional
from napari_gcd.model.regions import Region
from napari_gcd.model.units import unit_named

_AXIS_LETTERS = "TCZYX"


def read(path: Path, series: int | None) -> ImageFile:
    with open_file(path) as file:
        names = _find_images(file)
        name = names[choose_series(series, [f"{name} {file[name].shape}" for name in names])]
        dataset = file[name]
        check_sources(dataset)
        return ImageFile(
            Dataset(path, name, dataset.shape, dataset.dtype),
            _read_axes(dataset, file[name.rpartition("/")[0] or "/"]),
            metadata={f"what the file holds beside the pixels of {name}": True},
        )


def open_file(path: Path) -> Any:
    import_optional(
        "hdf5plugin", "hdf5"
    )  # importing it registers the filters that detectors compress with
    return import_optional("h5py", "hdf5").File(path, "r")


def nodes_in(group: Any, prefix: str = "", seen: set[Any] | None = None) -> dict[str, Any]:
    """Return every group and dataset below `group` once, by name, following external links too."""
    nodes, seen = {}, {group} if seen is None else seen
    for key in group:
        if (node := group.get(key)) is not None and node not in seen:
            seen.add(node)
            nodes[prefix + key] = node
            nodes |= nodes_in(node, f"{prefix}{key}/", seen) if hasattr(node, "keys") else {}
    return nodes


def _read_axes(dataset: Any, group: Any) -> tuple[Axis, ...]:
    """Return a dataset's axes, from NeXus's coordinates, dimension labels or Fiji's pixel size."""
    nexus_names = [attribute_text(entry) for entry in np.ravel(group.attrs.get("axes", ()))]
    if (
        len({name.upper() for name in nexus_names} & set(_AXIS_LETTERS))
        == len(nexus_names)
        == dataset.ndim
    ):
        return tuple(_axis_from_coordinates(name.upper(), group.get(name)) for name in nexus_names)
    pixel_sizes = np.ravel(dataset.attrs.get("element_size_um", ()))[-dataset.ndim :].tolist()
    pairs = zip(SPACE[::-1], pixel_sizes[::-1], strict=False)
    calibrated_axes = {name: Axis(name, size or None, "micrometer") for name, size in pairs}
    names = [dimension.label.upper() for dimension in dataset.dims]
    if len(set(names) & set(_AXIS_LETTERS)) < dataset.ndim:
        names = [axis.name for axis in default_axes(dataset.ndim)]
        names[dataset.ndim - len(calibrated_axes) :] = reversed(calibrated_axes)
    return tuple(calibrated_axes.get(name, Axis(name)) for name in names)


def _axis_from_coordinates(name: str, coordinates: Any) -> Axis:
    positions = np.ravel(() if coordinates is None else coordinates[()])
    if name == "C" or positions.dtype.kind not in "iuf" or len(positions) < 2:
        return Axis(name)
    step, unit = (
        np.ptp(positions) / (len(positions) - 1),
        attribute_text(coordinates.attrs.get("units", "")),
    )
    return Axis(name, float(step) or None, unit_named(unit), float(positions[0]))


def attribute_text(attribute: Any) -> str:
    """Return an attribute as a string, however it is stored. Imaris stores arrays of letters."""
    items = np.ravel(attribute).tolist()
    if all(isinstance(item, bytes) for item in items):
        return b"".join(items).decode(errors="replace")
    return "".join(map(str, items))


class Dataset(StoredArray):
    """An HDF5 dataset. A `shape` smaller than the dataset's leaves out the end of each axis."""

    def __init__(self, path: Path, name: str, shape: tuple[int, ...], dtype: Any) -> None:
        super().__init__(shape, dtype)
        self._path, self._name = path.resolve(), name

    def _read(self, index: Region) -> np.ndarray:
        with open_file(self._path) as file:
            return np.asarray(file[self._name][index], self.dtype)


def _find_images(file: Any) -> list[str]:
    """Return the names of the NeXus signals that are images, or else of all image datasets."""
    nodes = nodes_in(file)
    signals = [
        f"{name}/{key}"
        for name, node in nodes.items()
        if attribute_text(node.attrs.get("NX_class", "")) == "NXdata"
        for key in ([attribute_text(node.attrs["signal"])] if "signal" in node.attrs else node)
    ]
    if images := {file[name]: name for name in signals if is_image(file.get(name))}:
        return list(images.values())
    for name in signals:
        if file.get(name) is None and file.get(name, getlink=True) is not None:
            raise ValueError(
                f"Its {name} is a link to a file that is missing. Copy it with its linked files."
            )
    return [name for name, node in nodes.items() if is_image(node)]


def check_sources(dataset: Any) -> None:
    """Raise ValueError if a virtual dataset lacks one of its source files or datasets.

    HDF5 itself would silently give the fill value for the missing pixels.
    """
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = Path(source.file_name)
        candidates = [folder / name, folder / name.name] if name.name else [dataset.file.filename]
        if not (
            path := next(
                (Path(candidate) for candidate in candidates if Path(candidate).is_file()), None
            )
        ):
            raise ValueError(f"Its pixels are in {name}, which is missing. Copy that beside it.")
        with open_file(path) as file:
            if file.get(source.dset_name) is None:
                raise ValueError(
                    f"{path.name} lacks its pixels, {source.dset_name}. Copy it again."
                )
