"""Numbered files of one plane each, as one volume."""

import collections
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from napari_gcd.files.image_file import SLICE_AXIS, ImageFile
from napari_gcd.files.stored import PlaneArray
from napari_gcd.model.axes import Axis

_NUMBER = re.compile(r"\d+")


def read_stack(files: list[Path], read: Callable[[Path], ImageFile]) -> ImageFile:
    """Return the planes in `files` as one volume, in numerical order. `read` opens one file."""
    # Scanners leave a preview or two beside the slices. Leave out files whose names match no other,
    # as long as they are a minority.
    counts = collections.Counter(name_pattern(file.name) for file in files)
    unmatched = [file.name for file in files if counts[name_pattern(file.name)] == 1]
    unmatched = unmatched if len(files) - len(unmatched) > len(unmatched) else []
    files = [file for file in files if file.name not in unmatched]
    files = _sort_by_number([file.resolve() for file in files], [file.name for file in files])
    first = read(files[0])
    if first.names not in ("YX", "YXS"):
        raise ValueError(f"{files[0].name} is not one plane, but {first.names}. Leave out --stack.")
    data = _Slices(files, first, read)
    return first.replace(
        data=data,
        axes=(first.native.get(SLICE_AXIS, Axis("Z")), *first.axes),
        provenance=None,
        metadata=first.metadata
        | {f"{name}, which is no numbered slice": True for name in unmatched},
    )


def name_pattern(name: str) -> str:
    """Return `name` with "#" for each number, which is the same for all slices of a volume."""
    return _NUMBER.sub("#", name)


def _sort_by_number(files: list[Path], names: list[str]) -> list[Path]:
    """Sort `files` by the one number in which their `names` differ, which must rise evenly."""
    if not files:
        raise ValueError("It holds no image of a known format.")
    if len(files) == 1:
        raise ValueError(f"It holds one image, and no slices. Name {names[0]} itself.")
    patterns = {name_pattern(name): name for name in names}
    numbers = [[int(digits) for digits in _NUMBER.findall(name)] for name in names]
    varying = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(patterns) > 1 or len(varying) != 1:
        examples = [*patterns.values()][:3] if len(patterns) > 1 else [names[0], names[-1]]
        raise ValueError(
            f"Its files' names ({', '.join(examples)}) do not differ in just one number. "
            "Put the slices of each volume in a folder of their own."
        )
    order = np.argsort(varying[0])
    steps = np.diff(np.sort(varying[0]))
    if (gaps := np.flatnonzero((steps > steps.min()) | (steps == 0))).size:
        before, after = (names[n] for n in order[gaps[0] : gaps[0] + 2])
        raise ValueError(
            f"Its slices go from {before} to {after}. Copy what is missing, or number them evenly."
        )
    return [files[n] for n in order]


class _Slices(PlaneArray):
    def __init__(
        self, files: list[Path], first: ImageFile, read: Callable[[Path], ImageFile]
    ) -> None:
        super().__init__(files[0], (len(files), *first.data.shape), first.data.dtype, 1)
        self._files, self._reader = files, read

    def _read_planes(self, plane_indices: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        for (number,) in plane_indices:
            file = self._files[number]
            try:
                plane = self._reader(file).data[:]
            except ValueError as error:
                raise ValueError(f"{file.name}: {error}") from error
            if (plane.shape, plane.dtype) != (self.shape[1:], self.dtype):
                raise ValueError(
                    f"{file.name} holds {plane.dtype} of shape {plane.shape}, unlike "
                    f"{self._path.name}. Move it out of the folder."
                )
            yield plane
