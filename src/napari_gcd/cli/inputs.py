"""Finding the files that the command is to read, and noticing when they have changed."""

import glob
import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from napari_gcd.files import formats
from napari_gcd.files.formats import plates


class Input(NamedTuple):
    """An image that the command is to read."""

    stem: str
    """The name, with no suffix, of the image's output if that goes into a folder."""
    plate: Path | None = None
    """The OME-Zarr plate or container that holds the image, if any."""


def find_images(
    names: list[str], *, stack: bool, series: int | None
) -> tuple[dict[Path, Input], dict[Path, str]]:
    """Expand the wildcards, folders and plates in `names`.

    Return the images to read, and the folder entries that are skipped, each with the reason.
    """
    paths: list[Path] = []
    skipped: dict[Path, str] = {}
    for name in names:
        for path in map(Path, [name] if Path(name).exists() else sorted(glob.glob(name)) or [name]):  # noqa: PTH207
            if not path.is_dir() or formats.split_name(path)[1] is not None:
                if stack and path.exists():
                    raise ValueError(f"--stack takes folders of slices, and {path} is not one.")
                paths.append(path)
                continue
            kinds = formats.formats_in(path)
            if stack or set(kinds.values()) - {None} == {"dicom"}:
                paths.append(path.resolve() if path.name in ("", "..") else path)
                continue
            skip_reasons = {entry: _reason_to_skip(entry, kind) for entry, kind in kinds.items()}
            if all(skip_reasons.values()):
                hint = f" For its folders, name {path / '*'}." * any(map(Path.is_dir, kinds))
                raise ValueError(f"The folder {path} holds no image of a known format.{hint}")
            paths += [entry for entry, reason in skip_reasons.items() if not reason]
            skipped |= {entry: reason for entry, reason in skip_reasons.items() if reason}
    images: dict[Path, Input] = {}
    for path in paths:
        stem, kind = formats.split_name(path)
        members = plates.images_in(path) if kind == "zarr" and series is None else []
        plate_images = {
            path / member: Input(f"{stem}_{member.replace('/', '_')}", path) for member in members
        }
        images |= plate_images or {path: Input(stem)}
    return images, skipped


def fingerprint(path: Path) -> list[Any]:
    """Return JSON that changes when the file `path`, or any file in that folder, is modified."""
    if path.is_dir():
        entries = (
            [str(file.relative_to(path)), *fingerprint(file)]
            for file in sorted(path.rglob("*"))
            if file.is_file()
        )
        return [path.name, hashlib.sha256(repr(list(entries)).encode()).hexdigest()]
    return [path.name, path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


def _reason_to_skip(entry: Path, kind: str | None) -> str:
    """Return why a folder's `entry`, of the format `kind`, is not read, or "" if it is read."""
    if entry.name.endswith(".incomplete"):
        return "it is unfinished work"
    if kind is not None:
        return (
            "it is DICOM among other formats: name it, or pass --stack" if kind == "dicom" else ""
        )
    return (
        "it is a folder, which must be named to be read"
        if entry.is_dir()
        else "it is of no known format"
    )
