"""Finding the files that the command is to read, and noticing when they have changed."""

import glob
import hashlib
from pathlib import Path
from typing import Any, NamedTuple

from napari_gcd.files import formats
from napari_gcd.files.formats import plates


class Input(NamedTuple):
    stem: str
    """What its output in a folder is to be called."""
    plate: Path | None = None
    """The plate or container that it is an image of."""


def expanded(
    names: list[str], *, stack: bool, series: int | None
) -> tuple[dict[Path, Input], dict[Path, str]]:
    """Each image to read, and what is passed over and why. Wildcards, folders and plates open."""
    found: list[Path] = []
    passed: dict[Path, str] = {}
    for name in names:
        for path in map(Path, [name] if Path(name).exists() else sorted(glob.glob(name)) or [name]):  # noqa: PTH207
            if not path.is_dir() or formats.split_name(path)[1] is not None:
                if stack and path.exists():
                    raise ValueError(f"--stack takes folders of slices, and {path} is not one.")
                found.append(path)
                continue
            kinds = formats.formats_in(path)
            if stack or set(kinds.values()) - {None} == {"dicom"}:
                found.append(path.resolve() if path.name in ("", "..") else path)
                continue
            inside = {entry: _reason_to_pass(entry, kind) for entry, kind in kinds.items()}
            if all(inside.values()):
                deeper = f" For its folders, name {path / '*'}." * any(map(Path.is_dir, kinds))
                raise ValueError(f"The folder {path} holds no image of a known format.{deeper}")
            found += [entry for entry, reason in inside.items() if not reason]
            passed |= {entry: reason for entry, reason in inside.items() if reason}
    images: dict[Path, Input] = {}
    for path in found:
        stem, kind = formats.split_name(path)
        within = plates.images_in(path) if kind == "zarr" and series is None else []
        each = {path / at: Input(f"{stem}_{at.replace('/', '_')}", path) for at in within}
        images |= each or {path: Input(stem)}
    return images, passed


def stamp(path: Path) -> list[Any]:
    """Enough to notice that a file, or any file in a store, is another than it was."""
    if path.is_dir():
        inside = (
            [str(file.relative_to(path)), *stamp(file)]
            for file in sorted(path.rglob("*"))
            if file.is_file()
        )
        return [path.name, hashlib.sha256(repr(list(inside)).encode()).hexdigest()]
    return [path.name, path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else []


def _reason_to_pass(entry: Path, kind: str | None) -> str:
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
