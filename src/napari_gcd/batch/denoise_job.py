"""Denoising a picture into a file: whole if it fits in memory, and in blocks if it does not."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from napari_gcd.batch.resumable import TILE_BYTES, Resumable, unfinished
from napari_gcd.engine import planning
from napari_gcd.engine.run import Outcome
from napari_gcd.files import formats, settings_io
from napari_gcd.files.image_file import ImageFile, converted
from napari_gcd.files.stored import Calibrated, Colours
from napari_gcd.kernels import devices
from napari_gcd.model import checks, evidence
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.regions import Region, whole
from napari_gcd.model.settings import Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import runner
from napari_gcd.tiles.runner import Report
from napari_gcd.tiles.tiling import Tile, tiling


@dataclasses.dataclass(frozen=True)
class FileJob:
    image_file: ImageFile
    settings: Settings
    output: Path
    keep_type: bool = False
    """Store the source's type, not float32."""
    identity: str = ""
    """The same for two jobs only if one may go on from where the other stopped."""
    overwrite: bool = False
    """Whether the unfinished work of another job may be thrown away."""
    budget: Callable[[], float] = lambda: math.inf
    """How many more bytes of the host it may take."""
    client: Any = None
    progress: Callable[[float], Any] = lambda share: None
    noise_checks: tuple[NoiseCheck, ...] = ()
    """Of the noise, if the strength has already been chosen from the picture."""

    @property
    def opacity(self) -> tuple[Array, int] | None:
        """The pixels, and the axis whose last entry is opacity, if there is one."""
        image_file = self.image_file
        return (
            (image_file.data, image_file.names.index("S" if "S" in image_file.names else "C"))
            if image_file.alpha and {"S", "C"} & set(image_file.names)
            else None
        )

    @property
    def image(self) -> Array:
        """What is denoised."""
        image = Colours(*self.opacity) if self.opacity else self.image_file.data
        if self.keep_type and image.dtype.kind in "iu" and not np.can_cast(image.dtype, np.float32):
            return Calibrated(image, [0, 1], np.float64)  # or its result would be float32
        return image


def run(job: FileJob) -> Outcome:
    image = job.image
    if image.dtype.kind not in "biuf" or 0 in image.shape:
        raise ValueError(
            f"It holds {image.dtype} of shape {image.shape}. Only real images can be denoised."
        )
    encode = _Encoder.of(job)
    pipeline = Pipeline(image, job.settings)
    pipeline.noise_checks = job.noise_checks
    formats.check_writable(job.output, job.image_file, encode.dtype)
    plan = (pipeline := pipeline.choose(remote=bool(job.client))).plan(
        "cpu" if job.client else None
    )
    job, device = (
        dataclasses.replace(job, settings=plan.job.settings, noise_checks=plan.noise_checks),
        plan.device,
    )

    pixels = math.prod(job.image_file.data.shape)
    room = min(job.budget(), 0.8 * devices.select("cpu").kernels.free_bytes())
    held = pixels * (image.dtype.itemsize + 2 * checks.result_dtype(image.dtype).itemsize)
    working = planning.job_bytes(plan, together=False)
    with device.active():
        fits = planning.fits(working, device) and held + working * (not device.is_gpu) <= room
    if fits and job.client is None and not unfinished(job.output).exists():
        index = whole(image.shape)
        result, outcome = Pipeline(checks.on_host(image[index]), job.settings).run(job.progress)
        outcome = outcome._replace(noise_checks=job.noise_checks)
        if job.opacity:
            out = np.empty(job.image_file.data.shape, encode.dtype)
            _store(out.__setitem__, encode, job.opacity, index, result)
        _write(job, out if job.opacity else encode(result), outcome)
    elif formats.split_name(job.output)[1] == "zarr":
        outcome = _into_zarr(job, plan, encode, room)
    elif job.client is None and (spare := room - 2 * pixels * encode.dtype.itemsize) > room / 4:
        out, cuts = np.empty(job.image_file.data.shape, encode.dtype), tiling(plan, spare)
        sink = functools.partial(_store, out.__setitem__, encode, job.opacity)
        outcome = _in_blocks(job, list(cuts.tiles()), sink, [], lambda report: None)
        _write(job, out, outcome)
    else:
        cause = (
            "A cluster"
            if job.client
            else f"A result of {planning.format_bytes(pixels * encode.dtype.itemsize)}"
        )
        raise ValueError(
            f"{cause} must be written in blocks, which needs Zarr. "
            "End the output's name in .ome.zarr."
        )
    return outcome


def export(
    image_file: ImageFile, result: np.ndarray, outcome: Outcome, output: Path, *, keep_type: bool
) -> None:
    """Write a `result` that is already there."""
    job = FileJob(image_file, outcome.settings, output, keep_type)
    _write(job, _Encoder.of(job)(result), outcome)


@dataclasses.dataclass(frozen=True)
class _Encoder:
    """From results to the numbers that the file stores."""

    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0

    @classmethod
    def of(cls, job: FileJob) -> "_Encoder":
        dtype, scaling = job.image_file.data.dtype, job.image_file.native.get("scaling")
        if not job.keep_type:
            return cls(np.dtype(np.float32))
        if scaling and scaling[0].kind in "iu" and formats.split_name(job.output)[1] == "nifti":
            return cls(scaling[0].newbyteorder("="), *scaling[1:])
        return cls(converted(np.zeros(1), np.dtype(dtype)).dtype)

    def __call__(self, result: np.ndarray) -> np.ndarray:
        if (self.slope, self.intercept) != (1, 0):
            result = (result - self.intercept) / self.slope
        return converted(result, self.dtype)


def _store(
    put: runner.Sink,
    encode: _Encoder,
    opacity: tuple[Array, int] | None,
    index: Region,
    result: np.ndarray,
) -> None:
    """Put a result in its place. With the first colour goes the source's opacity, as it is."""
    put(index, encode(result))
    if opacity is not None and index[opacity[1]].start == 0:
        data, axis = opacity
        index = (*index[:axis], slice(data.shape[axis] - 1, data.shape[axis]), *index[axis + 1 :])
        put(index, encode(checks.on_host(data[index])))


def _write(job: FileJob, data: np.ndarray, outcome: Outcome) -> None:
    formats.write(job.output, _made(job, outcome).replace(data=data))


def _made(job: FileJob, outcome: Outcome) -> ImageFile:
    provenance = settings_io.provenance(outcome)
    if job.identity:
        provenance["run"]["job"] = job.identity
    return job.image_file.replace(provenance=provenance)


def _into_zarr(job: FileJob, plan: planning.Plan, encode: _Encoder, room: float) -> Outcome:
    budget = min(room, TILE_BYTES) if job.budget() == math.inf else room
    store = Resumable(
        job.output, job.image_file, [job.identity, settings_io.identity_document(job.settings)]
    )
    cuts = store.open(lambda: tiling(plan, budget), encode.dtype, overwrite=job.overwrite)
    sink = functools.partial(_store, store.target.put, encode, job.opacity)
    outcome = _in_blocks(job, list(cuts.tiles()), sink, store.done(), store.record)
    store.finish(_made(job, outcome))
    return outcome


def _in_blocks(
    job: FileJob,
    blocks: list[Tile],
    sink: runner.Sink,
    done: list[Report],
    record: Callable[[Report], Any],
) -> Outcome:
    numbers = {report.number for report in done}
    left = [block for block in blocks if block.number not in numbers]
    job.progress(len(done) / len(blocks))
    for report in runner.run(job.image, job.settings, left, sink, job.client):
        record(report)
        done.append(report)
        job.progress(len(done) / len(blocks))
    resumed = f", of which {len(numbers)} were done before" if numbers else ""
    notice = f"Solved in {len(blocks)} block{'s' * (len(blocks) > 1)}{resumed}."
    notice = " ".join([notice, *dict.fromkeys(report.notice for report in done if report.notice)])
    solver = next((report for report in done if report.notice), done[0]).solver
    iterations, converged = max(r.iterations for r in done), all(r.converged for r in done)
    pixel_counts = evidence.sum_counts(counts for report in done for counts in report.pixel_counts)
    facts = job.noise_checks, pixel_counts, any(report.needs_float64 for report in done)
    settings = job.settings.replace(solver=solver)
    return Outcome(settings, iterations, converged, done[0].device, notice, *facts)
