"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a hidden name to write a file or a folder to, which becomes `path` if all goes well."""
    # The name ends as `path` does, because writers choose their format by it.
    draft = path.with_name(f".unfinished-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        move(draft, path)
    finally:
        remove(draft)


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


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
