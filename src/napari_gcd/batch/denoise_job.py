"""Denoising an image into a file: whole if it fits in memory, and in tiles if it does not."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_gcd.batch.file_job import FileJob, Progress
from napari_gcd.engine import planning
from napari_gcd.files import formats, settings_io
from napari_gcd.files.image_file import ImageFile, convert_dtype
from napari_gcd.files.stored import CalibratedArray, WithoutAlpha
from napari_gcd.model import checks
from napari_gcd.model.checks import Array
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.regions import Region, whole
from napari_gcd.pipeline import Pipeline
from napari_gcd.tiles import runner
from napari_gcd.tiles.runner import Report
from napari_gcd.tiles.tiling import Tile, tiling

_DEFAULT_TILE_BYTES = 2e9
"""A tile's memory if no budget is set. Larger tiles gain little, and lose more if interrupted."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class DenoiseJob(FileJob):
    image_file: ImageFile
    keep_type: bool = False
    """Whether to store the source's data type instead of float32."""
    client: Any = None
    """A Dask client, if the tiles are to be solved on its cluster."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """The noise checks that were made in choosing `settings`, if the caller has chosen them."""

    _tile_word = "block"

    @property
    def opacity(self) -> tuple[Array, int] | None:
        """The source's pixels and the axis whose last entry is alpha, or None without alpha."""
        image_file = self.image_file
        return (
            (image_file.data, image_file.names.index("S" if "S" in image_file.names else "C"))
            if image_file.alpha and {"S", "C"} & set(image_file.names)
            else None
        )

    @property
    def image(self) -> Array:
        """The array that is denoised: the source's pixels, without any alpha channel."""
        image = WithoutAlpha(*self.opacity) if self.opacity else self.image_file.data
        if self.keep_type and image.dtype.kind in "iu" and not np.can_cast(image.dtype, np.float32):
            return CalibratedArray(image, [0, 1], np.float64)  # a float32 result would lose digits
        return image

    def run(self) -> Outcome:
        image = self.image
        if image.dtype.kind not in "biuf" or 0 in image.shape:
            raise ValueError(
                f"It holds {image.dtype} of shape {image.shape}. Only real images can be denoised."
            )
        pipeline = Pipeline(image, self.settings)
        pipeline.noise_checks = self.noise_checks
        self._check_writable()
        plan = pipeline.choose(remote=bool(self.client)).plan("cpu" if self.client else None)
        job = dataclasses.replace(self, settings=plan.job.settings, noise_checks=plan.noise_checks)
        return job._run_plan(plan)

    def export(self, result: np.ndarray, outcome: Outcome) -> None:
        """Write a `result` that has already been computed."""
        self._write(_Encoder.of(self)(result), outcome)

    def _run_plan(self, plan: planning.Plan) -> Outcome:
        """Run in memory, in tiles into Zarr, or in tiles into an array, as memory allows.

        All automatic values in `settings` must have been chosen.
        """
        shape, host_bytes = self.image_file.data.shape, self._host_bytes()
        if (
            self.client is None
            and not self._has_incomplete_store
            and self._fits_in_memory(plan, host_bytes)
        ):
            return self._run_in_memory()
        if self._is_zarr:
            budget = (
                min(host_bytes, _DEFAULT_TILE_BYTES) if self.budget() == math.inf else host_bytes
            )
            return self._run_into_zarr(lambda: tiling(plan, budget))
        result_bytes = math.prod(shape) * self._dtype.itemsize
        # The result is held whole, and a writer may copy it once.
        if self.client is None and (tile_budget := host_bytes - 2 * result_bytes) > host_bytes / 4:
            out = np.empty(shape, self._dtype)
            return self._write(out, self._run_in_tiles(tiling(plan, tile_budget), out.__setitem__))
        cause = "A cluster" if self.client else f"A result of {planning.format_bytes(result_bytes)}"
        raise ValueError(
            f"{cause} must be written in blocks, which needs Zarr. "
            "End the output's name in .ome.zarr."
        )

    def _fits_in_memory(self, plan: planning.Plan, host_bytes: float) -> bool:
        """Say whether the solve, the input, the result and its stored form fit in memory."""
        dtype, device = self.image.dtype, plan.device
        bytes_per_pixel = dtype.itemsize + 2 * checks.result_dtype(dtype).itemsize
        held_bytes = math.prod(self.image_file.data.shape) * bytes_per_pixel
        working_bytes = planning.job_bytes(plan, together=False)
        on_host = held_bytes + working_bytes * (not device.is_gpu)
        with device.active():
            return planning.fits(working_bytes, device) and on_host <= host_bytes

    def _run_in_memory(self) -> Outcome:
        index, encode = whole(self.image.shape), _Encoder.of(self)
        pipeline = Pipeline(checks.on_host(self.image[index]), self.settings)
        pipeline.noise_checks = self.noise_checks
        result, outcome = pipeline.run(self.progress)
        del pipeline  # to free the input, which it holds
        if not self.opacity:
            return self._write(encode(result), outcome)
        out = np.empty(self.image_file.data.shape, encode.dtype)
        _store_result(out.__setitem__, encode, self.opacity, index, result)
        return self._write(out, outcome)

    @property
    def _dtype(self) -> np.dtype:
        return _Encoder.of(self).dtype

    def _output_file(self, outcome: Outcome | None = None) -> ImageFile:
        if outcome is None:
            return self.image_file
        provenance = settings_io.provenance(outcome)
        if self.identity:
            provenance["run"]["job"] = self.identity
        return self.image_file.replace(provenance=provenance)

    def _solve_tiles(
        self, tiles: list[Tile], sink: runner.Sink, progress: Progress
    ) -> Iterator[Report]:
        store = functools.partial(_store_result, sink, _Encoder.of(self), self.opacity)
        return runner.run(self.image, self.settings, tiles, store, self.client)

    def _combine_reports(self, reports: list[Report], summary: str) -> Outcome:
        return super()._combine_reports(reports, summary)._replace(noise_checks=self.noise_checks)


@dataclasses.dataclass(frozen=True)
class _Encoder:
    """A converter from results to the numbers that the file stores."""

    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0

    @classmethod
    def of(cls, job: DenoiseJob) -> "_Encoder":
        dtype, scaling = job.image_file.data.dtype, job.image_file.native.get("scaling")
        if not job.keep_type:
            return cls(np.dtype(np.float32))
        if scaling and scaling[0].kind in "iu" and formats.split_name(job.output)[1] == "nifti":
            return cls(scaling[0].newbyteorder("="), *scaling[1:])
        return cls(convert_dtype(np.zeros(1), np.dtype(dtype)).dtype)

    def __call__(self, result: np.ndarray) -> np.ndarray:
        if (self.slope, self.intercept) != (1, 0):
            result = (result - self.intercept) / self.slope
        return convert_dtype(result, self.dtype)


def _store_result(
    sink: runner.Sink,
    encode: _Encoder,
    opacity: tuple[Array, int] | None,
    index: Region,
    result: np.ndarray,
) -> None:
    """Encode `result` and pass it to `sink`.

    The tile that holds the first colour also copies the source's alpha channel, unchanged.
    """
    sink(index, encode(result))
    if opacity is not None and index[opacity[1]].start == 0:
        data, axis = opacity
        index = (*index[:axis], slice(data.shape[axis] - 1, data.shape[axis]), *index[axis + 1 :])
        sink(index, encode(checks.on_host(data[index])))
