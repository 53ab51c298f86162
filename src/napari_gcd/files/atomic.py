"""Files that appear whole or not at all."""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil


def temporary_path(path: Path) -> Path:
    """Return an unused, hidden path beside `path`, and remove any that a killed process left.

    The name ends as `path` does, because writers choose the format by the suffix.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it, or choose another.")
    pattern = f".unfinished-*-{glob.escape(path.name)}"
    for stale in path.parent.glob(pattern):
        pid = stale.name.split("-")[1]
        if pid.isdigit() and not psutil.pid_exists(int(pid)):
            remove(stale)
    return path.with_name(f".unfinished-{os.getpid()}-{uuid.uuid4().hex[:8]}-{path.name}")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path for a file or a folder, and move it to `path` on success."""
    temporary = temporary_path(path)
    try:
        yield temporary
        if temporary.is_file():
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        move(temporary, path)
    finally:
        remove(temporary)


def move(source: Path, target: Path) -> None:
    """Rename `source` to `target`, replacing any file or folder that is there."""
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
    """Say whether two paths are the same file, or one is a folder that holds the other."""
    a, b = a.resolve(), b.resolve()
    return (
        a.is_relative_to(b) or b.is_relative_to(a) or (a.exists() and b.exists() and a.samefile(b))
    )


def remove(path: Path) -> None:
    """Remove a file, a link or a whole folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
