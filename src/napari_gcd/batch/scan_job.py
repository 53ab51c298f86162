"""Reconstructing a scan into a file: whole if it fits in memory, and in slabs if it does not."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_gcd.batch.file_job import FileJob, Progress
from napari_gcd.engine import planning
from napari_gcd.files import settings_io
from napari_gcd.files.image_file import ImageFile
from napari_gcd.kernels import devices
from napari_gcd.model import checks
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import FanBeam, Scanner, voxel_size
from napari_gcd.model.outcome import Outcome
from napari_gcd.reconstruction import run, slabs, strength
from napari_gcd.reconstruction.api import runs_in_slabs
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.tiles.runner import Report, Sink
from napari_gcd.tiles.tiling import USABLE_MEMORY_FRACTION, Tile


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScanJob(FileJob):
    scan: Scan
    geometry: Scanner
    pixel: Axis
    """The detector's pixel size."""

    _tile_word = "slab"
    _dtype = np.dtype(np.float32)

    def run(self) -> Outcome:
        scan, device = self.scan, devices.select(self.settings.device)
        self._check_writable()
        with device.active():
            budget = min(self._host_bytes(), USABLE_MEMORY_FRACTION * device.kernels.free_bytes())
        needed_bytes, can_use_slabs = run.bytes_needed(scan, self.settings), runs_in_slabs(scan)
        in_memory = needed_bytes <= budget and not (can_use_slabs and self._has_incomplete_store)
        if not (in_memory or (self._is_zarr and can_use_slabs)):
            remedy = (
                "To work in slabs, end the output's name in .ome.zarr"
                if can_use_slabs
                else "It cannot be cut into slabs: bin the projections, or allow more memory"
            )
            raise planning.TooLarge(
                f"Reconstructing {scan.shape} needs {planning.format_bytes(needed_bytes)} "
                f"of memory, and there is {planning.format_bytes(budget)}. {remedy}."
            )
        job = dataclasses.replace(self, settings=strength.choose(scan, self.settings))
        if not in_memory:
            return job._run_into_zarr(lambda: slabs.tiling(scan, job.settings, budget))
        reconstruction = run.Reconstruction(scan, job.settings)
        volume = np.ascontiguousarray(checks.on_host(reconstruction.finish(self.progress)))
        return job._write(volume, reconstruction.outcome)

    def _output_file(self, outcome: Outcome | None = None) -> ImageFile:
        placeholder = np.broadcast_to(np.float32(0), self.scan.shape)
        return image_file_of(placeholder, self.geometry, self.pixel, outcome)

    def _resume_key(self) -> list[Any]:
        return [*super()._resume_key(), self.scan.beam.center]

    def _solve_tiles(self, tiles: list[Tile], sink: Sink, progress: Progress) -> Iterator[Report]:
        for tile in tiles:
            task = slabs.delayed_slab(self.scan, self.settings, tile, progress)
            core, outcome = task.compute(scheduler="synchronous")
            sink(tile.core, core)
            yield Report.of(tile, outcome)

    def _combine_reports(self, reports: list[Report], summary: str) -> Outcome:
        # Reconstruction has one solver, so the option `solver` keeps its value.
        relabelled = [report._replace(solver=self.settings.solver) for report in reports]
        return super()._combine_reports(relabelled, summary)


def image_file_of(
    volume: Array, geometry: Scanner, pixel: Axis, outcome: Outcome | None = None
) -> ImageFile:
    """Return `volume` with its axes and voxel size, and its provenance if `outcome` is given.

    `pixel` is the detector's pixel size.
    """
    if isinstance(geometry, FanBeam):
        pixel = pixel._replace(step=voxel_size(geometry))
    axes = tuple(Axis(name, pixel.step, pixel.unit) for name in "ZYX"[-volume.ndim :])
    return ImageFile(
        volume,
        axes,
        provenance=outcome and settings_io.reconstruction_provenance(outcome, geometry),
    )
