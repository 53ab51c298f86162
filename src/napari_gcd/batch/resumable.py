"""A Zarr store that is written tile by tile, and can be resumed after an interruption."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.files import atomic, formats
from napari_gcd.files.formats.omezarr import StoreWriter
from napari_gcd.files.image_file import ImageFile
from napari_gcd.tiles.runner import Report
from napari_gcd.tiles.tiling import Tiling

_REPORTS_FOLDER = "done"
"""The folder, inside an incomplete store, that holds a JSON `Report` for each finished tile."""


def incomplete_path(output: Path) -> Path:
    """Return the path that the Zarr store `output` has until it is complete."""
    return output.with_name(f"{output.name}.incomplete")


class Resumable:
    """The store for `output` while it is being written, with a record of the finished tiles."""

    def __init__(self, output: Path, image_file: ImageFile, resume_key: list[Any]) -> None:
        """`resume_key` is JSON that is equal for two runs only if one may resume the other."""
        self._output, self._image_file, self._resume_key = output, image_file, resume_key
        self._path = incomplete_path(output)
        self._reports_folder = self._path / _REPORTS_FOLDER
        self.target = StoreWriter.of(self._path, image_file)

    def open(
        self, make_tiling: Callable[[], Tiling], dtype: np.dtype, *, overwrite: bool
    ) -> Tiling:
        """Open or create the incomplete store, and return its tiling.

        A store with this resume key keeps its tiling, and a new store gets one from `make_tiling`.
        Another job's store is discarded only with `overwrite`.
        """
        notes = self.target.notes() if self._path.exists() else {}
        if notes.get("job") == self._resume_key:
            tiling = Tiling(*map(tuple, notes["tiling"]))
        elif "job" in notes and not overwrite:
            raise FileExistsError(
                f"{self._path} holds unfinished work for other settings or another input. "
                "Run that job again to finish it, or pass --overwrite."
            )
        else:
            tiling = make_tiling()
            atomic.remove(self._path)
            notes = {"job": self._resume_key, "tiling": tiling}
            StoreWriter.create(self._path, self._image_file, dtype, tiling.chunks, notes)
        self._reports_folder.mkdir(exist_ok=True)
        return tiling

    def finished_reports(self) -> list[Report]:
        return [
            Report(*json.loads(file.read_text()))
            for file in self._reports_folder.glob("[0-9]*.json")
        ]

    def record(self, report: Report) -> None:
        """Record that a tile has been written, so that a later run can skip it."""
        with atomic.replacing(self._reports_folder / f"{report.number}.json") as partial:
            partial.write_text(json.dumps(report))

    def finish(self, image_file: ImageFile) -> None:
        """Write the final metadata from `image_file`, and move the store to the output's path."""
        self.target.finish(image_file)
        atomic.remove(self._reports_folder)
        formats.check_replaceable(self._output)
        atomic.move(self._path, self._output)
