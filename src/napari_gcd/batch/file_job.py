"""What every job that writes a file has in common: working in tiles, and resuming."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.batch.resumable import Resumable, incomplete_path
from napari_gcd.files import formats, settings_io
from napari_gcd.files.image_file import ImageFile
from napari_gcd.kernels import devices
from napari_gcd.model import evidence
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import Settings
from napari_gcd.tiles.runner import Report, Sink
from napari_gcd.tiles.tiling import USABLE_MEMORY_FRACTION, Tile, Tiling

Progress = Callable[[float], Any]
"""A callback that is given the fraction of the work that is done."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class FileJob(abc.ABC):
    """A job that writes its result to the file `output`. A subclass computes the result."""

    settings: Settings
    output: Path
    identity: str = ""
    """A key that is equal for two jobs only if one may resume where the other stopped."""
    overwrite: bool = False
    """Whether the unfinished work of another job may be thrown away."""
    budget: Callable[[], float] = lambda: math.inf
    """A function that returns how many more bytes of host memory the job may take."""
    progress: Progress = lambda fraction: None

    @abc.abstractmethod
    def run(self) -> Outcome: ...

    @property
    @abc.abstractmethod
    def _tile_word(self) -> str:
        """The word for a tile in messages to the user."""

    @property
    @abc.abstractmethod
    def _dtype(self) -> np.dtype:
        """The data type that the output stores."""

    @abc.abstractmethod
    def _output_file(self, outcome: Outcome | None = None) -> ImageFile:
        """Return the output's axes and metadata, with placeholder data of the right shape.

        If `outcome` is given, the provenance is included.
        """

    @abc.abstractmethod
    def _solve_tiles(self, tiles: list[Tile], sink: Sink, progress: Progress) -> Iterator[Report]:
        """Solve each tile, pass its core to `sink`, and yield its report.

        `progress` takes the fraction of the current tile that is done.
        """

    def _resume_key(self) -> list[Any]:
        """Return JSON that is equal for two runs only if one may resume the other."""
        return [self.identity, settings_io.identity_document(self.settings)]

    @property
    def _is_zarr(self) -> bool:
        return formats.split_name(self.output)[1] == "zarr"

    @property
    def _has_incomplete_store(self) -> bool:
        return incomplete_path(self.output).exists()

    def _host_bytes(self) -> float:
        """Return the bytes of host memory that both the budget and the free memory allow."""
        return min(
            self.budget(), USABLE_MEMORY_FRACTION * devices.select("cpu").kernels.free_bytes()
        )

    def _check_writable(self) -> None:
        formats.check_writable(self.output, self._output_file(), self._dtype)

    def _write(self, data: np.ndarray, outcome: Outcome) -> Outcome:
        formats.write(self.output, self._output_file(outcome).replace(data=data))
        return outcome

    def _run_into_zarr(self, make_tiling: Callable[[], Tiling]) -> Outcome:
        """Solve tile by tile into a resumable store. Only a new store calls `make_tiling`."""
        store = Resumable(self.output, self._output_file(), self._resume_key())
        tiling = store.open(make_tiling, self._dtype, overwrite=self.overwrite)
        outcome = self._run_in_tiles(
            tiling, store.target.put, store.finished_reports(), store.record
        )
        store.finish(self._output_file(outcome))
        return outcome

    def _run_in_tiles(
        self,
        tiling: Tiling,
        sink: Sink,
        done_before: Iterable[Report] = (),
        record: Callable[[Report], Any] = lambda report: None,
    ) -> Outcome:
        """Solve the tiles that are not in `done_before`, and pass each new report to `record`."""
        tiles, done = list(tiling.tiles()), list(done_before)
        skipped = {report.number for report in done}

        def progress(tile_fraction: float) -> None:
            self.progress((len(done) + tile_fraction) / len(tiles))

        progress(0)
        remaining = [tile for tile in tiles if tile.number not in skipped]
        for report in self._solve_tiles(remaining, sink, progress):
            record(report)
            done.append(report)
            progress(0)
        resumed = f", of which {len(skipped)} were done before" if skipped else ""
        summary = f"Solved in {len(tiles)} {self._tile_word}{'s' * (len(tiles) > 1)}{resumed}."
        return self._combine_reports(done, summary)

    def _combine_reports(self, reports: list[Report], summary: str) -> Outcome:
        """Return the outcome of the whole job: the worst of its tiles', with counts summed."""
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
