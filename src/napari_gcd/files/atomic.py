"""Files that appear whole or not at all."""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil


def temporary_for(path: Path) -> Path:
    """A free, hidden name beside `path`. It ends as `path` does, since writers go by that."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it, or choose another.")
    pattern = f".unfinished-*-{glob.escape(path.name)}"
    for stale in path.parent.glob(pattern):  # what a killed process left
        owner = stale.name.split("-")[1]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            remove(stale)
    return path.with_name(f".unfinished-{os.getpid()}-{uuid.uuid4().hex[:8]}-{path.name}")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a name to write a file or a folder to, which becomes `path` if all goes well."""
    partial = temporary_for(path)
    try:
        yield partial
        if partial.is_file():
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        move(partial, path)
    finally:
        remove(partial)


def move(source: Path, target: Path) -> None:
    """Rename `source`, in place of whatever `target` is."""
    if not (target.exists() and (source.is_dir() or target.is_dir())):
        source.replace(target)
        return
    old = target.rename(target.with_name(f".replaced-{uuid.uuid4().hex[:8]}-{target.name}"))
    try:
        source.rename(target)
    except BaseException:
        old.rename(target)
        raise
    remove(old)


def overlaps(a: Path, b: Path) -> bool:
    """Whether writing to one could harm the other: they are one file, or one holds the other."""
    a, b = a.resolve(), b.resolve()
    return (
        a.is_relative_to(b) or b.is_relative_to(a) or (a.exists() and b.exists() and a.samefile(b))
    )


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
