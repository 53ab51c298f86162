"""Choosing a reader or a writer by a file's name. Most are imported only when first needed."""

import importlib
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.files import atomic, settings_io
from napari_gcd.files.formats import dicom, omezarr, slices
from napari_gcd.files.image_file import ImageFile, convert_dtype


class Format(NamedTuple):
    """A file format: its name for users, the module in this package for it, and its suffixes."""

    label: str
    module: str
    suffixes: tuple[str, ...]
    """Outputs get the first suffix. One such as ".ome.tif" must precede its own ending, ".tif"."""


WRITABLE_FORMATS = {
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
"""The formats that can be written, by key."""
READABLE_FORMATS = WRITABLE_FORMATS | {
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
"""The formats that can be read, by key."""
_MAX_PIXELS = 2**44
"""A header that claims more is taken to be damaged. The result would fill 70 TB."""


def split_name(path: Path) -> tuple[str, str | None]:
    """Return a file's name without its suffix, and its key in `READABLE_FORMATS` or None."""
    for key, file_format in READABLE_FORMATS.items():
        for suffix in file_format.suffixes:
            if path.name.lower().endswith(suffix):
                is_dicom = suffix == ".img" and dicom.is_dicom(path)
                return path.name[: -len(suffix)], "dicom" if is_dicom else key
    # An image that is yet to be written into a plate has no suffix, and a group above it.
    folder = path if path.exists() or path.suffix else path.parent
    is_zarr = any((folder / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
    return path.name, "zarr" if is_zarr else "dicom" if dicom.is_dicom(path) else None


def read(path: Path, series: int | None = None) -> ImageFile:
    """Open the image in a file or a folder of slices. Most formats read pixels only when sliced."""
    if not path.exists():
        raise FileNotFoundError("There is no such file. Check its name.")
    try:
        if path.is_dir() and split_name(path)[1] != "zarr":
            image_file = _read_folder(path, series)
        else:
            image_file = _import_format(path, READABLE_FORMATS, "read").read(path, series)
    except (ValueError, OSError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(
            f"It cannot be read ({type(error).__name__}: {error}). Copy it again."
        ) from error
    if math.prod(image_file.data.shape) > _MAX_PIXELS:
        raise ValueError(
            f"It claims the shape {image_file.data.shape}, of over {_MAX_PIXELS:,} pixels. "
            "If it is damaged, copy it again. If not, cut it into parts."
        )
    return image_file


def formats_in(folder: Path) -> dict[Path, str | None]:
    """Return each entry of a folder that is not hidden, with the key of its format, or None."""
    return {entry: split_name(entry)[1] for entry in sorted(folder.glob("[!.]*"))}


def _read_folder(path: Path, series: int | None) -> ImageFile:
    """Read a folder as a DICOM series if it has DICOM files, and otherwise as numbered slices."""
    format_keys = formats_in(path)
    if files := [entry for entry, key in format_keys.items() if key == "dicom"]:
        # A file that is named like the DICOM files but is not one is a slice that failed to copy.
        # Include it, so that the reader reports the damage.
        patterns = {slices.name_pattern(file.name) for file in files}
        files += [
            e
            for e in format_keys
            if not format_keys[e] and e.is_file() and slices.name_pattern(e.name) in patterns
        ]
        return dicom.read_files(files, series)
    return slices.read_stack([entry for entry, key in format_keys.items() if key], read)


def write(path: Path, image_file: ImageFile) -> None:
    """Write `image_file` whole or not at all, in place of any file of that name."""
    module = _import_format(path, WRITABLE_FORMATS, "written")
    check_replaceable(path)
    with atomic.replacing(path) as temporary:
        module.write(temporary, image_file)


def check_writable(path: Path, image_file: ImageFile, dtype: np.dtype) -> None:
    """Raise an error if `path` cannot take an image like `image_file` with pixels of `dtype`.

    A tiny image is written to a temporary file, so that a job can fail before it does its work.
    """
    module = _import_format(path, WRITABLE_FORMATS, "written")
    check_replaceable(path)
    tiny_image = np.zeros([min(size, 4) for size in image_file.data.shape], np.float32)
    temporary = atomic.temporary_path(path)
    try:
        module.write(
            temporary,
            image_file.replace(data=convert_dtype(tiny_image, dtype), provenance={"settings": {}}),
        )
    finally:
        atomic.remove(temporary)


def check_replaceable(path: Path) -> None:
    """Raise FileExistsError if `path` is a folder that holds anything but one OME-Zarr image."""
    if not path.is_dir():
        return
    is_store = split_name(path)[1] == "zarr"
    extra_names = (
        omezarr.foreign_entries(path)
        if is_store
        else sorted(entry.name for entry in path.iterdir())
    )
    if extra_names:
        raise FileExistsError(
            f"{path} holds more than an image ({', '.join(extra_names[:4])}), and is not replaced. "
            "Choose another name."
        )


def lost_metadata(source: ImageFile, output: Path) -> list[str]:
    """Return a phrase for each item of metadata of `source` that the file `output` lacks."""
    written = read(output).metadata if source.metadata else {}
    lost = [key for key, value in source.metadata.items() if written.get(key) != value]
    format_key = split_name(output)[1]
    if source.direction is not None and format_key != "nifti" and format_key not in source.native:
        lost.append("the orientation, but for napari-gcd's own record")
    return lost


def load_settings(path: str | os.PathLike[str], /) -> dict[str, Any]:
    """Return the options in a settings file, for ``denoise(image, **load_settings(path))``.

    `path` may also be an image that napari-gcd wrote. A warning is given if the settings were used
    with arrays that the file does not hold.
    """
    document = read_document(Path(path))
    if warning := settings_io.missing_arrays_warning(document):
        warnings.warn(f"{path}: {warning}", stacklevel=2)
    return settings_io.options_in(document, str(path))


def read_document(path: Path) -> settings_io.Document:
    """Return the document in a settings file, or the provenance in an image from napari-gcd."""
    if split_name(path)[1] is None:
        return settings_io.read(path)
    if (document := read(path).provenance) is None:
        raise ValueError(f"{path} holds no settings. Choose a file that napari-gcd wrote.")
    return document


def _import_format(path: Path, formats: dict[str, Format], verb: str) -> Any:
    """Import the module for the format of `path`, which must be one of `formats`.

    `verb` is "read" or "written", for the error message.
    """
    if (key := split_name(path)[1]) not in formats:
        suffixes = ", ".join(
            suffix for file_format in formats.values() for suffix in file_format.suffixes
        )
        raise ValueError(
            f"The name {path.name} is of no format that can be {verb}. Use one of {suffixes}."
        )
    return importlib.import_module(f"napari_gcd.files.formats.{formats[key].module}")
