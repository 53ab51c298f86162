"""OME-Zarr groups of several images, such as plates, and outputs laid out as they are."""

import contextlib
from pathlib import Path
from typing import Any

from napari_gcd.files.formats import omezarr
from napari_gcd.model.checks import optional

_LAYOUT = ("plate", "well", "bioformats2raw.layout")


def images_in(path: Path) -> list[str]:
    """The paths of the images within a plate, or a container of more than one."""
    # If it cannot be listed, reading it will say what is wrong.
    with contextlib.suppress(ImportError, LookupError, OSError, TypeError, ValueError):
        root = _opened(path, "r")
        within = omezarr.images_in(root)
        return within if len(within) > 1 or "plate" in omezarr.ome_of(root) else []
    return []


def prepare(output: Path, source: Path, image: str) -> Path:
    """Make the groups above an image, and say where it goes. They are no plate until finished."""
    layout = _layout(_opened(source, "r"))
    if output.exists() and _begun_with(output) != layout:
        raise FileExistsError(
            f"{output} exists, and is not the output of such a plate. Choose another name."
        )
    root = _opened(output, "a")
    if omezarr.KEY not in root.attrs:
        root.attrs[omezarr.KEY] = {"complete": False, "layout": layout}
    if above := image.rpartition("/")[0]:
        root.require_group(above)
    return output / image


def finish(output: Path, source: Path) -> None:
    """Give `output`, which now has every image of `source`, its rows, columns and wells."""
    theirs, ours = _opened(source, "r"), _opened(output, "r+")
    for well in {image.rpartition("/")[0] for image in images_in(source)} - {""}:
        ours[well].update_attributes(_layout(theirs[well]))
    ours.update_attributes(
        _layout(theirs) | {omezarr.KEY: {"complete": True, "layout": _layout(theirs)}}
    )


def _layout(group: Any) -> dict[str, Any]:
    """In OME-Zarr 0.5, whatever version the source is of."""
    ome = omezarr.ome_of(group)
    kept = {key: ome[key] for key in _LAYOUT if key in ome}
    for key in {"plate", "well"} & set(kept):
        kept[key] = kept[key] | {"version": "0.5"}
    return {"ome": {"version": "0.5", **kept}}


def _begun_with(path: Path) -> Any:
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        return _opened(path, "r").attrs[omezarr.KEY]["layout"]
    return None


def _opened(path: Path, mode: str) -> Any:
    return optional("zarr", "zarr").open_group(path, mode=mode)
