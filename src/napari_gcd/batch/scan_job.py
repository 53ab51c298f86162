"""Reconstructing a scan into a file: whole if it fits in memory, and in slabs if it does not."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.batch.resumable import Resumable, unfinished
from napari_gcd.engine import planning
from napari_gcd.engine.run import Outcome
from napari_gcd.files import formats, settings_io
from napari_gcd.files.image_file import Axis, ImageFile
from napari_gcd.kernels import devices
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.geometry import FanBeam, Scanner, voxel_size
from napari_gcd.model.settings import Settings
from napari_gcd.reconstruction import run, slabs, strength
from napari_gcd.reconstruction.api import runs_in_slabs
from napari_gcd.reconstruction.scan import Scan
from napari_gcd.tiles.runner import Report

_FLOAT = np.dtype(np.float32)


@dataclasses.dataclass(frozen=True)
class ScanJob:
    scan: Scan
    geometry: Scanner
    settings: Settings
    pixel: Axis
    output: Path
    identity: str
    """The same for two jobs only if one may go on from where the other stopped."""
    overwrite: bool
    budget: float
    """How many more bytes of the host it may take."""
    progress: Callable[[float], Any]


def image_file_of(
    volume: Array, geometry: Scanner, pixel: Axis, outcome: Outcome | None = None
) -> ImageFile:
    if isinstance(geometry, FanBeam):
        pixel = pixel._replace(step=voxel_size(geometry))
    axes = tuple(Axis(name, pixel.step, pixel.unit) for name in "ZYX"[-volume.ndim :])
    return ImageFile(
        volume, axes, provenance=outcome and settings_io.reconstruction(outcome, geometry)
    )


def run_job(job: ScanJob) -> Outcome:
    scan, device = job.scan, devices.select(job.settings.device)
    blank = image_file_of(np.broadcast_to(np.float32(0), scan.shape), job.geometry, job.pixel)
    formats.check_writable(job.output, blank, _FLOAT)
    room = min(job.budget, 0.8 * devices.select("cpu").kernels.free_bytes())
    with device.active():
        budget = min(room, 0.8 * device.kernels.free_bytes())
    needed, is_zarr = (
        run.bytes_needed(scan, job.settings),
        formats.split_name(job.output)[1] == "zarr",
    )
    whole = needed <= budget and not (runs_in_slabs(scan) and unfinished(job.output).exists())
    if not (whole or (is_zarr and runs_in_slabs(scan))):
        remedy = (
            "To work in slabs, end the output's name in .ome.zarr"
            if runs_in_slabs(scan)
            else "It cannot be cut into slabs: bin the projections, or allow more memory"
        )
        raise planning.TooLarge(
            f"Reconstructing {scan.shape} needs {planning.format_bytes(needed)} of memory, and there "
            f"is {planning.format_bytes(budget)}. {remedy}."
        )
    settings = strength.choose(scan, job.settings)
    if whole:
        reconstruction = run.Reconstruction(scan, settings)
        volume, outcome = (
            np.ascontiguousarray(checks.on_host(run.finish(reconstruction, job.progress))),
            reconstruction.outcome,
        )
        formats.write(job.output, image_file_of(volume, job.geometry, job.pixel, outcome))
        return outcome
    store = Resumable(
        job.output, blank, [job.identity, settings_io.identity_document(settings), scan.beam.center]
    )
    cuts = store.open(lambda: slabs.tiling(scan, settings, budget), _FLOAT, overwrite=job.overwrite)
    blocks, done = list(cuts.tiles()), store.done()
    before = {report.number for report in done}
    for block in (block for block in blocks if block.number not in before):
        task = slabs.delayed_slab(
            scan, settings, block, lambda s: job.progress((len(done) + s) / len(blocks))
        )
        core, last = task.compute(scheduler="synchronous")
        store.target.put(block.core, core)
        done.append(
            Report(block.number, last.iterations, last.converged, settings_io.ADU, last.device)
        )
        store.record(done[-1])
    resumed = f", of which {len(before)} were done before" * bool(before)
    passes, converged = max(r.iterations for r in done), all(r.converged for r in done)
    outcome = Outcome(
        settings, passes, converged, done[0].device, f"Solved in {len(blocks)} slabs{resumed}."
    )
    store.finish(image_file_of(blank.data, job.geometry, job.pixel, outcome))
    return outcome
