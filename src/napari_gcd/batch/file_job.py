"""What every job that writes a file has in common: working in tiles, and resuming."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.batch.resumable import Resumable, unfinished
from napari_gcd.files import formats, settings_io
from napari_gcd.files.image_file import ImageFile
from napari_gcd.kernels import devices
from napari_gcd.model import evidence
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import Settings
from napari_gcd.tiles.runner import Report, Sink
from napari_gcd.tiles.tiling import USABLE_MEMORY, Tile, Tiling

Progress = Callable[[float], Any]
"""Is told the fraction that is done."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class FileJob(abc.ABC):
    """A subclass says how a result is computed. This class puts it into the file `output`."""

    settings: Settings
    output: Path
    identity: str = ""
    """The same for two jobs only if one may go on from where the other stopped."""
    overwrite: bool = False
    """Whether the unfinished work of another job may be thrown away."""
    budget: Callable[[], float] = lambda: math.inf
    """Returns how many more bytes of the host the job may take."""
    progress: Progress = lambda fraction: None

    @abc.abstractmethod
    def run(self) -> Outcome: ...

    @property
    @abc.abstractmethod
    def _tile_word(self) -> str:
        """What the user is told that a tile is."""

    @property
    @abc.abstractmethod
    def _dtype(self) -> np.dtype:
        """The type that the output stores."""

    @abc.abstractmethod
    def _output_file(self, outcome: Outcome | None = None) -> ImageFile:
        """Return the output's axes and metadata, with any data of its shape.

        Given the `outcome`, it also has the provenance.
        """

    @abc.abstractmethod
    def _solve_tiles(self, tiles: list[Tile], sink: Sink, progress: Progress) -> Iterator[Report]:
        """Put each tile's result into `sink`, and report it. `progress` is of the current tile."""

    def _resume_key(self) -> list[Any]:
        """Return JSON that is the same for two runs only if one may go on from the other."""
        return [self.identity, settings_io.identity_document(self.settings)]

    @property
    def _is_zarr(self) -> bool:
        return formats.split_name(self.output)[1] == "zarr"

    @property
    def _was_begun(self) -> bool:
        return unfinished(self.output).exists()

    def _host_bytes(self) -> float:
        return min(self.budget(), USABLE_MEMORY * devices.select("cpu").kernels.free_bytes())

    def _check_writable(self) -> None:
        formats.check_writable(self.output, self._output_file(), self._dtype)

    def _write(self, data: np.ndarray, outcome: Outcome) -> Outcome:
        formats.write(self.output, self._output_file(outcome).replace(data=data))
        return outcome

    def _into_zarr(self, cut: Callable[[], Tiling]) -> Outcome:
        """Solve tile by tile into a store that can be resumed. `cut` is asked only for a new one."""
        store = Resumable(self.output, self._output_file(), self._resume_key())
        tiling = store.open(cut, self._dtype, overwrite=self.overwrite)
        outcome = self._in_tiles(tiling, store.target.put, store.done(), store.record)
        store.finish(self._output_file(outcome))
        return outcome

    def _in_tiles(
        self,
        tiling: Tiling,
        sink: Sink,
        done_before: Iterable[Report] = (),
        record: Callable[[Report], Any] = lambda report: None,
    ) -> Outcome:
        tiles, done = list(tiling.tiles()), list(done_before)
        skipped = {report.number for report in done}

        def progress(of_current_tile: float) -> None:
            self.progress((len(done) + of_current_tile) / len(tiles))

        progress(0)
        left = [tile for tile in tiles if tile.number not in skipped]
        for report in self._solve_tiles(left, sink, progress):
            record(report)
            done.append(report)
            progress(0)
        resumed = f", of which {len(skipped)} were done before" if skipped else ""
        summary = f"Solved in {len(tiles)} {self._tile_word}{'s' * (len(tiles) > 1)}{resumed}."
        return self._combined(done, summary)

    def _combined(self, reports: list[Report], summary: str) -> Outcome:
        """Return the outcome of the whole job, which is that of its worst tile."""
        with_notice = [report for report in reports if report.notice]
        return Outcome(
            self.settings.replace(solver=(with_notice or reports)[0].solver),
            max(report.iterations for report in reports),
            all(report.converged for report in reports),
            reports[0].device,
            " ".join([summary, *dict.fromkeys(report.notice for report in with_notice)]),
            pixel_counts=evidence.sum_counts(c for report in reports for c in report.pixel_counts),
            needs_float64=any(report.needs_float64 for report in reports),
        )
