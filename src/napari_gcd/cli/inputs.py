"""Finding the files that the command is to read, and noticing when they have changed."""

import glob
import hashlib
from pathlib import Path
from typing import Any

from napari_gcd.files import formats


def expanded(names: list[str]) -> tuple[list[Path], dict[Path, str]]:
    """The inputs, with folders opened and wildcards filled in; and what is passed over, and why."""
    found: list[Path] = []
    passed: dict[Path, str] = {}
    for name in names:
        for path in map(Path, [name] if Path(name).exists() else sorted(glob.glob(name)) or [name]):  # noqa: PTH207
            if not path.is_dir() or formats.split(path)[1] is not None:
                found.append(path)
                continue
            inside = {
                entry: _reason_to_pass(entry)
                for entry in sorted(path.iterdir())
                if not entry.name.startswith(".")
            }
            if all(inside.values()):
                raise ValueError(f"The folder {path} holds no image of a known format.")
            found += [entry for entry, reason in inside.items() if not reason]
            passed |= {entry: reason for entry, reason in inside.items() if reason}
    return list(dict.fromkeys(found)), passed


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


def _reason_to_pass(entry: Path) -> str:
    if entry.name.endswith(".incomplete"):
        return "it is unfinished work"
    if formats.split(entry)[1] is not None:
        return ""
    return (
        "it is a folder, which must be named to be read"
        if entry.is_dir()
        else "it is of no known format"
    )
