"""A Zarr store that is written block by block, and can be gone on with after an interruption."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import atomic, formats
from napari_gcd.files.formats.omezarr import Target
from napari_gcd.files.image_file import ImageFile
from napari_gcd.tiles.runner import Report
from napari_gcd.tiles.tiling import Tiling

_LEDGER = "done"
"""A folder in an incomplete store, with a small file for each block that is in it."""


def unfinished(output: Path) -> Path:
    """Where a Zarr store is until it is complete."""
    return output.with_name(f"{output.name}.incomplete")


class Resumable:
    def __init__(self, output: Path, image_file: ImageFile, job: list[Any]) -> None:
        """`job` is JSON, and the same for two runs only if one may go on from the other."""
        self._output, self._image_file, self._job = output, image_file, job
        self._path = unfinished(output)
        self._ledger = self._path / _LEDGER
        self.target = Target.of(self._path, image_file)

    def open(self, cut: Callable[[], Tiling], dtype: np.dtype, *, overwrite: bool) -> Tiling:
        """The blocks of the work that is there, or else those that `cut` gives a new store."""
        notes = self.target.notes() if self._path.exists() else {}
        if notes.get("job") == self._job:
            cuts = Tiling(*map(tuple, notes["tiling"]))
        elif "job" in notes and not overwrite:
            raise FileExistsError(
                f"{self._path} holds unfinished work for other settings or another input. "
                "Run that job again to finish it, or pass --overwrite."
            )
        else:
            cuts = cut()
            atomic.remove(self._path)
            notes = {"job": self._job, "tiling": cuts}
            Target.create(self._path, self._image_file, dtype, cuts.grain, notes)
        self._ledger.mkdir(exist_ok=True)
        return cuts

    def done(self) -> list[Report]:
        return [Report(*json.loads(file.read_text())) for file in self._ledger.glob("[0-9]*.json")]

    def record(self, report: Report) -> None:
        with atomic.replacing(self._ledger / f"{report.number}.json") as partial:
            partial.write_text(json.dumps(report))

    def finish(self, image_file: ImageFile) -> None:
        self.target.finish(image_file)
        atomic.remove(self._ledger)
        formats.check_replaceable(self._output)
        atomic.move(self._path, self._output)
