"""OME-Zarr groups of several images, such as plates, and outputs with the same layout."""

import contextlib
from pathlib import Path
from typing import Any

from napari_gcd.files.formats import omezarr
from napari_gcd.model.checks import import_optional

_LAYOUT_KEYS = ("plate", "well", "bioformats2raw.layout")


def images_in(path: Path) -> list[str]:
    """Return the paths of the images in a plate, or in a container of more than one, or else []."""
    # If the group cannot be listed, reading it as an image will report what is wrong.
    with contextlib.suppress(ImportError, LookupError, OSError, TypeError, ValueError):
        root = _open_group(path, "r")
        image_paths = omezarr.images_in(root)
        return (
            image_paths if len(image_paths) > 1 or "plate" in omezarr.ome_attributes(root) else []
        )
    return []


def prepare(output: Path, source: Path, image: str) -> Path:
    """Create the groups above `image` in `output`, and return the path to write that image to.

    `output` is not a valid plate until `finish` is called.
    """
    layout = _layout_attributes(_open_group(source, "r"))
    if output.exists() and _saved_layout(output) != layout:
        raise FileExistsError(
            f"{output} exists, and is not the output of such a plate. Choose another name."
        )
    root = _open_group(output, "a")
    if omezarr.ATTRIBUTE_KEY not in root.attrs:
        root.attrs[omezarr.ATTRIBUTE_KEY] = {"complete": False, "layout": layout}
    if parent := image.rpartition("/")[0]:
        root.require_group(parent)
    return output / image


def finish(output: Path, source: Path) -> None:
    """Copy the rows, columns and wells of `source` to `output`, once all its images are written."""
    source_root, output_root = _open_group(source, "r"), _open_group(output, "r+")
    for well in {image.rpartition("/")[0] for image in images_in(source)} - {""}:
        output_root[well].update_attributes(_layout_attributes(source_root[well]))
    output_root.update_attributes(
        _layout_attributes(source_root)
        | {omezarr.ATTRIBUTE_KEY: {"complete": True, "layout": _layout_attributes(source_root)}}
    )


def _layout_attributes(group: Any) -> dict[str, Any]:
    """Return the attributes that lay out a plate, a well or a container, in OME-Zarr 0.5 form."""
    ome = omezarr.ome_attributes(group)
    layout = {key: ome[key] for key in _LAYOUT_KEYS if key in ome}
    for key in {"plate", "well"} & set(layout):
        layout[key] = layout[key] | {"version": "0.5"}
    return {"ome": {"version": "0.5", **layout}}


def _saved_layout(path: Path) -> Any:
    """Return the layout that `prepare` saved in an output, or None."""
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        return _open_group(path, "r").attrs[omezarr.ATTRIBUTE_KEY]["layout"]
    return None


def _open_group(path: Path, mode: str) -> Any:
    return import_optional("zarr", "zarr").open_group(path, mode=mode)
