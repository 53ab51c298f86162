"""Nikon's ND2, through nd2. Each stage position is a series."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files.image_file import COLOURS, NAMES, ImageFile, chosen_series, letter
from napari_gcd.files.stored import Planes
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import optional

_IN_A_FRAME = "CYXS"


def read(path: Path, series: int | None) -> ImageFile:
    with optional("nd2", "nd2").ND2File(path) as file:
        if file.is_legacy:
            raise ValueError("It is an ND2 of the JPEG 2000 kind. Export it as an OME-TIFF.")
        sizes, dtype, channels = dict(file.sizes), file.dtype, file.metadata.channels
        timed = [loop.parameters for loop in file.experiment if loop.type.endswith("TimeLoop")]
        periods = {phase.periodMs for each in timed for phase in getattr(each, "periods", [each])}
    position = chosen_series(series, [f"position {n}" for n in range(sizes.get("P", 1))])
    loops = {name: size for name, size in sizes.items() if name not in _IN_A_FRAME}
    numbers = np.arange(math.prod(loops.values())).reshape([*loops.values()])
    if sizes.pop("P", None):
        numbers = np.asarray(numbers.take(position, [*loops].index("P")))
    volume = channels[0].volume
    known = {
        name: Axis(name, step, "micrometer")
        for name, step, sure in zip(
            "XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True
        )
        if sure
    }
    if len(periods) == 1 and any(periods):
        known["T"] = Axis("T", periods.pop(), "millisecond")
    metadata = {
        NAMES: [each.channel.name for each in channels],
        COLOURS: [bytes(each.channel.color[:3]).hex().upper() for each in channels],
    }
    return ImageFile(
        _Frames(path, tuple(sizes.values()), dtype, numbers),
        tuple(known.get(name, Axis(letter(name))) for name in sizes),
        metadata=metadata,
    )


class _Frames(Planes):
    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, numbers: np.ndarray) -> None:
        super().__init__(path, shape, dtype, numbers.ndim)
        self._numbers = numbers

    def _planes(self, places: list[tuple[int, ...]]) -> Iterator[np.ndarray]:
        with optional("nd2", "nd2").ND2File(self._path) as file:
            for place in places:
                # A frame is a view of the mapped file, and must not outlive it.
                frame = file.read_frame(int(self._numbers[place])).copy()
                yield frame[..., ::-1] if "S" in file.sizes else frame  # blue is stored first
