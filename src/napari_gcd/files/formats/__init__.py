"""Choosing a reader or a writer by a file's name. Each is imported when it is first needed."""

import importlib
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.files import atomic, settings_io
from napari_gcd.files.formats import dicom, omezarr, slices
from napari_gcd.files.image_file import ImageFile, converted


class Format(NamedTuple):
    label: str
    module: str
    suffixes: tuple[str, ...]
    """Those that end in another come first. Outputs get the first."""


WRITTEN = {
    "tiff": Format(
        "OME-TIFF",
        "tiff",
        (
            ".ome.tif",
            ".ome.tiff",
            ".ome.btf",
            ".ome.tf2",
            ".ome.tf8",
            ".tif",
            ".tiff",
            ".btf",
            ".tf2",
            ".tf8",
        ),
    ),
    "zarr": Format("OME-Zarr", "omezarr", (".ome.zarr", ".zarr")),
    "nifti": Format("NIfTI", "nifti", (".nii.gz", ".nii")),
    "mrc": Format(
        "MRC", "mrc", (".mrc", ".map", ".mrcs", ".rec", ".st", ".ali", ".preali", ".ccp4")
    ),
}
READ = WRITTEN | {
    "plain": Format("PNG, JPEG, BMP, NumPy", "plain", (".png", ".jpg", ".jpeg", ".bmp", ".npy")),
    "dicom": Format("DICOM", "dicom", (".dcm", ".dicom", ".ima")),
    "hdf5": Format(
        "HDF5, NeXus",
        "hdf5",
        (".h5", ".hdf5", ".hd5", ".he5", ".hdf", ".emd", ".hspy", ".cxi", ".nc", ".nxs", ".nx"),
    ),
    "imaris": Format("Imaris", "imaris", (".ims",)),
    "czi": Format("CZI", "zeiss", (".czi",)),
    "lsm": Format("LSM, STK, SVS", "tiff", (".lsm", ".stk", ".svs", ".qptiff")),
    "nd2": Format("ND2", "nikon", (".nd2",)),
    "lif": Format("LIF", "leica", (".lif",)),
    "mat": Format("MATLAB", "matlab", (".mat",)),
    "pair": Format("NIfTI pairs", "nifti", (".hdr", ".img", ".hdr.gz", ".img.gz")),
    "mrc.gz": Format("gzipped MRC", "mrc", (".map.gz", ".mrc.gz")),
}
_MOST_PIXELS = 2**44
"""A header that claims more is taken to be damaged. The result would fill 70 TB."""


def split_name(path: Path) -> tuple[str, str | None]:
    """A file's name without its suffix, and the key of its format if it has one."""
    for key, kind in READ.items():
        for suffix in kind.suffixes:
            if path.name.lower().endswith(suffix):
                is_scan = suffix == ".img" and dicom.is_dicom(path)
                return path.name[: -len(suffix)], "dicom" if is_scan else key
    # An image that is yet to be written into a plate has no suffix, and a group above it.
    folder = path if path.exists() or path.suffix else path.parent
    is_zarr = any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
    return path.name, "zarr" if is_zarr else "dicom" if dicom.is_dicom(path) else None


def read(path: Path, series: int | None = None) -> ImageFile:
    """The picture in a file or a folder of slices, with its pixels still unread."""
    if not path.exists():
        raise FileNotFoundError("There is no such file. Check its name.")
    try:
        if path.is_dir() and split_name(path)[1] != "zarr":
            image_file = _read_folder(path, series)
        else:
            image_file = _module(path, READ, "read").read(path, series)
    except (ValueError, OSError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"It cannot be read ({type(error).__name__}: {error}). Copy it again."
        ) from error
    if math.prod(image_file.data.shape) > _MOST_PIXELS:
        raise ValueError(
            f"It claims the shape {image_file.data.shape}, of over {_MOST_PIXELS:,} pixels. "
            "If it is damaged, copy it again. If not, cut it into parts."
        )
    return image_file


def formats_in(folder: Path) -> dict[Path, str | None]:
    """Each entry of a folder that is not hidden, with the key of its format if it has one."""
    return {entry: split_name(entry)[1] for entry in sorted(folder.glob("[!.]*"))}


def _read_folder(path: Path, series: int | None) -> ImageFile:
    kinds = formats_in(path)
    if files := [entry for entry, kind in kinds.items() if kind == "dicom"]:
        # One that is named like the others, and is no DICOM, is a slice that failed to copy.
        alike = {slices.pattern(file.name) for file in files}
        files += [
            e for e in kinds if not kinds[e] and e.is_file() and slices.pattern(e.name) in alike
        ]
        return dicom.read_files(files, series)
    return slices.stacked([entry for entry, kind in kinds.items() if kind], read)


def write(path: Path, image_file: ImageFile) -> None:
    """Write `image_file` whole or not at all, in place of any file of that name."""
    module = _module(path, WRITTEN, "written")
    check_replaceable(path)
    with atomic.replacing(path) as partial:
        module.write(partial, image_file)


def check_writable(path: Path, image_file: ImageFile, dtype: np.dtype) -> None:
    """Find out before the work, by writing a sample, whether `path` can take such a picture."""
    module = _module(path, WRITTEN, "written")
    check_replaceable(path)
    sample = np.zeros([min(size, 4) for size in image_file.data.shape], np.float32)
    partial = atomic.temporary_for(path)
    try:
        module.write(
            partial, image_file.replace(data=converted(sample, dtype), provenance={"settings": {}})
        )
    finally:
        atomic.remove(partial)


def check_replaceable(path: Path) -> None:
    """Refuse to replace a folder that holds more than one image."""
    if not path.is_dir():
        return
    is_store = split_name(path)[1] == "zarr"
    others = omezarr.foreign(path) if is_store else sorted(entry.name for entry in path.iterdir())
    if others:
        raise FileExistsError(
            f"{path} holds more than an image ({', '.join(others[:4])}), and is not replaced. "
            "Choose another name."
        )


def lost_metadata(source: ImageFile, output: Path) -> list[str]:
    """Words for each thing that describes `source` and that the written `output` lacks."""
    written = read(output).metadata if source.metadata else {}
    lost = [key for key, value in source.metadata.items() if written.get(key) != value]
    kind = split_name(output)[1]
    if source.direction is not None and kind != "nifti" and kind not in source.native:
        lost.append("the orientation, but for napari-gcd's own record")
    return lost


def load_settings(path: str | os.PathLike[str], /) -> dict[str, Any]:
    """The options in a settings file, for ``denoise(image, **load_settings(path))``.

    `path` may also be an image that napari-gcd wrote. It warns if the settings were used with
    arrays that the file does not hold.
    """
    found = read_document(Path(path))
    if lacking := settings_io.missing_arrays_warning(found):
        warnings.warn(f"{path}: {lacking}", stacklevel=2)
    return settings_io.options_in(found, str(path))


def read_document(path: Path) -> settings_io.Document:
    if split_name(path)[1] is None:
        return settings_io.read(path)
    if (found := read(path).provenance) is None:
        raise ValueError(f"{path} holds no settings. Choose a file that napari-gcd wrote.")
    return found


def _module(path: Path, formats: dict[str, Format], verb: str) -> Any:
    if (key := split_name(path)[1]) not in formats:
        known = ", ".join(suffix for kind in formats.values() for suffix in kind.suffixes)
        raise ValueError(
            f"The name {path.name} is of no format that can be {verb}. Use one of {known}."
        )
    return importlib.import_module(f"napari_gcd.files.formats.{formats[key].module}")
