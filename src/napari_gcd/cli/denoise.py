"""``napari-gcd denoise``: where each result goes, and what happens when a file fails."""

import argparse
import contextlib
import functools
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from napari_gcd.batch.denoise_job import DenoiseJob
from napari_gcd.batch.resumable import incomplete_path
from napari_gcd.cli import flags, inputs, psf_options
from napari_gcd.cli.file_options import adapt_to_file
from napari_gcd.cli.running import (
    DONE,
    EXPECTED_ERRORS,
    FAILED,
    OUTPUT_IS_INPUT,
    USAGE_ERROR,
    array_budget,
    explain_error,
    progress_bar,
    show_error,
)
from napari_gcd.files import atomic, formats, settings_io
from napari_gcd.files.formats import plates
from napari_gcd.files.image_file import ImageFile
from napari_gcd.model import checks
from napari_gcd.model.axes import joining_notice
from napari_gcd.model.checks import import_optional
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import PER_CHANNEL, Settings


def run(arguments: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        try:
            batch = Batch(arguments)
            if arguments.scheduler:
                client = import_optional("distributed", "cluster").Client(
                    arguments.scheduler, set_as_default=False
                )
                batch.client = stack.enter_context(client)
        except EXPECTED_ERRORS as error:
            show_error(str(error))
            return USAGE_ERROR
        return batch.run()


class _Skipped(Exception):
    """Raised when a file needs no work. The message is the reason."""


class Batch:
    """One run of the command over all its inputs. Construction checks the flags and settings."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.client = arguments, None
        self._images, self._skipped_entries = inputs.find_images(
            arguments.inputs, stack=arguments.stack, series=arguments.series
        )
        self.inputs = list(self._images)
        self.output = Path(arguments.output)
        named_as_file = formats.split_name(self.output)[1] is not None or (
            self.output.suffix and not self.output.is_dir()
        )
        self.to_folder = not named_as_file or (
            arguments.output.endswith(("/", "\\")) and formats.split_name(self.output)[1] is None
        )
        self._plate_outputs = {
            plate: output
            for plate in {image.plate for image in self._images.values()}
            if plate and (output := self._plate_output(plate))
        }
        separate_images = [
            path for path, image in self._images.items() if image.plate not in self._plate_outputs
        ]
        if len(separate_images) + len(self._plate_outputs) > 1 and not self.to_folder:
            raise ValueError(
                f"There are {len(self.inputs)} inputs, so the output must be a folder, "
                f"not {self.output}."
            )
        self.flags, self.saved = flags.options_from(arguments), {}
        self.protected = [*self.inputs, *(v for v in self.flags.values() if isinstance(v, Path))]
        self._option_file_fingerprints = [
            inputs.fingerprint(path) for path in self.protected[len(self.inputs) :]
        ]
        for name, value in self.flags.items():
            if isinstance(value, Path):
                self.flags[name] = _read_array_option(name, value)
        self._optics, self._psf_source = psf_options.given(arguments), None
        """The optics' flags, and "auto" or the beads, from which each file's PSF is made."""
        if isinstance(self.flags.get("psf"), str | ImageFile):
            self._psf_source, self.flags["psf"] = self.flags["psf"], None
        if self._optics and (self.flags.get("psf") or isinstance(self._psf_source, ImageFile)):
            raise ValueError(
                f"--{next(iter(self._optics))} describes optics, so --psf must be auto."
            )
        if arguments.settings:
            document = formats.read_document(arguments.settings)
            self.saved = settings_io.options_in(document, str(arguments.settings))
            if missing_arrays := [
                name for name in document.get("not_stored") or () if name not in self.flags
            ]:
                show_error(
                    f"warning: the settings were used with {missing_arrays[0]}. "
                    f"Pass --{missing_arrays[0]} for the same result."
                )
        changed = {"axes", "channel_axis", "psf"} & set(self.flags) or self._optics
        if self.flags.get("beta", 0) is None or changed or self.flags.get("joint_axis") is not None:
            self.saved.pop("refinement", None)  # it was chosen for the saved strength, axes and PSF
        # This raises if an option is invalid. Axes, which may be letters, depend on the file.
        Settings.of(self.saved | self.flags | {"axes": None, "joint_axis": None})
        self._input_by_output: dict[Path, Path] = {}
        self._main_file_of: dict[Path, Path] = {}
        """For each companion file of an image that has been read, the input that led to it."""

    def run(self) -> int:
        """Process every input, and return the exit code."""
        skipped, failed = dict(self._skipped_entries), {}
        for path in self.inputs:
            try:
                self._print_status(f"{path}: {self._process_file(path)}")
            except _Skipped as reason:
                skipped[path] = str(reason)
                self._print_status(f"{path}: skipped, because {reason}.")
            except Exception as error:  # whatever is wrong with one file, the others go on
                failed[path] = explain_error(error)
                show_error(f"{path}: {failed[path]}")
        for plate, output in self._plate_outputs.items():
            if not any(self._images[path].plate == plate for path in failed):
                plates.finish(output, plate)
        if (total := len(self.inputs) + len(self._skipped_entries)) > 1:
            self._summarise(total, skipped, failed)
        return FAILED if failed else DONE

    def _summarise(self, total: int, skipped: dict[Path, str], failed: dict[Path, str]) -> None:
        done = total - len(skipped) - len(failed)
        self._print_status(f"Done: {done}. Skipped: {len(skipped)}. Failed: {len(failed)}.")
        for path, reason in self._skipped_entries.items():
            show_error(f"warning: {path} was left out, because {reason}.")
        if failed:
            reasons = "".join(f"\n  {path}: {reason}" for path, reason in failed.items())
            show_error(f"{len(failed)} of {len(self.inputs)} files failed:{reasons}")

    @functools.cached_property
    def _companions(self) -> list[Path]:
        """The files that the user did not name, but that hold pixels of a file that was named."""
        companions: list[Path] = []
        for path in self.protected:
            with contextlib.suppress(*EXPECTED_ERRORS):  # reported when that file is processed
                companions += formats.read(path, self.arguments.series or 0).companions
        return companions

    def _process_file(self, path: Path) -> str:
        """Denoise one input into its output, and return the line that reports it."""
        arguments = self.arguments
        if main_file := self._main_file_of.get(path.resolve()):
            raise _Skipped(f"it is part of {main_file}")
        image_file = formats.read(path, arguments.series)
        self._main_file_of |= {companion.resolve(): path for companion in image_file.companions}
        image_file, settings, warning = adapt_to_file(
            image_file, self.saved, self.flags, arguments.layout
        )
        if warning:
            show_error(f"warning: {path}: {warning}")
        if (self._psf_source is not None or self._optics) and "joint_axis" not in self.flags:
            settings = settings.replace(joint_axis=None)  # a blur is undone frame by frame
        settings, psf_lines = psf_options.with_psf(
            settings, image_file, self._psf_source, self._optics
        )
        for line in psf_lines:
            self._print_status(f"{path}: {line}")
        identity_fields = (
            [*inputs.fingerprint(path), *map(inputs.fingerprint, image_file.companions)],
            self._option_file_fingerprints,
            settings_io.identity_document(settings),
            image_file.names,
            arguments.series,
            arguments.dtype,
        )
        identity = hashlib.sha256(json.dumps(identity_fields).encode()).hexdigest()[:16]
        float32_bytes = math.prod(image_file.data.shape) * 4
        output = self._output_for(
            path, large=self.client is not None or 3 * float32_bytes > self._memory_limit()
        )
        if output.exists() and not arguments.overwrite:
            if (self.to_folder or self._plate_outputs) and _stored_identity(output) == identity:
                raise _Skipped(f"{output} is done")
            raise FileExistsError(f"{output} exists. Pass --overwrite to replace it.")
        output.parent.mkdir(parents=True, exist_ok=True)
        with progress_bar(path.name, quiet=arguments.quiet) as progress:
            job = DenoiseJob(
                image_file=image_file,
                settings=settings,
                output=output,
                keep_type=arguments.dtype == "source",
                identity=identity,
                overwrite=arguments.overwrite,
                budget=lambda: array_budget(arguments.memory, remote=bool(self.client)),
                client=self.client,
                progress=progress,
            )
            outcome = job.run()
        rounding = outcome.rounding_warning(arguments.dtype, "Pass --dtype source to keep them.")
        for warning in filter(None, (outcome.noise_warning, rounding, outcome.convergence_warning)):
            show_error(f"warning: {path}: {warning}")
        if lost := formats.lost_metadata(image_file, output):
            show_error(f"warning: {output} does not keep {'; '.join(lost)}.")
        smoothed = "".join(image_file.names[axis] for axis in settings.axes or ())
        details = f"{smoothed} of {image_file.names}; {_describe_outcome(outcome)}"
        sentences = f"wrote {output} ({details}).", _joining(outcome, image_file), outcome.notice
        return " ".join(filter(None, sentences))

    def _plate_output(self, plate: Path) -> Path | None:
        """Return the path of the output plate, or None if each image is to be a separate file.

        Only Zarr can hold a plate.
        """
        if not self.to_folder:
            return self.output if formats.split_name(self.output)[1] == "zarr" else None
        name = formats.split_name(plate)[0] + formats.WRITABLE_FORMATS["zarr"].suffixes[0]
        return self.output / name if self.arguments.format in (None, "zarr") else None

    def _output_for(self, path: Path, *, large: bool) -> Path:
        """Return the output for the input `path`, or raise if it clashes with another file.

        In a folder, and with no --format, a `large` image goes to Zarr, which is written in tiles.
        """
        output, (stem, plate) = self.output, self._images[path]
        if plate in self._plate_outputs:
            if atomic.overlaps(self._plate_outputs[plate], plate):
                raise FileExistsError(OUTPUT_IS_INPUT.format(self._plate_outputs[plate]))
            output = plates.prepare(
                self._plate_outputs[plate], plate, path.relative_to(plate).as_posix()
            )
        elif self.to_folder:
            format_name = formats.split_name(path)[1]
            format_name = self.arguments.format or (
                "zarr"
                if large
                else format_name
                if format_name in formats.WRITABLE_FORMATS
                else "tiff"
            )
            candidates = [
                self.output / (stem + formats.WRITABLE_FORMATS[k].suffixes[0])
                for k in (format_name, "zarr")
            ]
            # An earlier run with less memory may have begun a Zarr store. If so, resume that.
            zarr_begun = not self.arguments.format and incomplete_path(candidates[1]).exists()
            output = candidates[zarr_begun]
        protected = self.protected + (self._companions if output.exists() else [])
        if any(atomic.overlaps(output, input_path) for input_path in protected):
            raise FileExistsError(OUTPUT_IS_INPUT.format(output))
        if self._input_by_output.setdefault(output, path) != path:
            raise FileExistsError(
                f"{output} is also the output for {self._input_by_output[output]}. Rename one, "
                "or run them apart."
            )
        return output

    def _memory_limit(self) -> float:
        """Return the bytes against which an image counts as large: --memory, or half of the RAM.

        The smaller of the two applies.
        """
        return min(self.arguments.memory or math.inf, psutil.virtual_memory().total / 2)

    def _print_status(self, text: str) -> None:
        if not self.arguments.quiet:
            print(text, flush=True)


def _read_array_option(name: str, path: Path) -> Any:
    """Read the file that was passed for the option `name`. A large array is read lazily."""
    try:
        if name == "psf":
            return psf_options.read_beads(path)
        data = formats.read(path).data
    except EXPECTED_ERRORS as error:
        raise ValueError(f"--{name} {path}: {error}") from None
    if math.prod(data.shape) < 2**24:
        return checks.on_host(data[:])
    import dask.array as da

    return da.from_array(
        data, 256, name=False, fancy=False, meta=np.empty((0,) * data.ndim, data.dtype)
    )


def _stored_identity(output: Path) -> str | None:
    """Return the identity of the job that wrote `output`, or None if none can be read."""
    with contextlib.suppress(*EXPECTED_ERRORS, KeyError):
        return formats.read_document(output)["run"]["job"]
    return None


def _joining(outcome: Outcome, image_file: ImageFile) -> str:
    """Return the sentence that says what was done along the joint axis, if there is one."""
    settings = outcome.settings
    if settings.joint_axis is None:
        return ""
    name = image_file.names[settings.joint_axis]
    if settings.psf is not None:
        return f"Nothing is shared along {name}: a blur is undone frame by frame."
    if not settings.refines:
        return f"Nothing is shared along {name}: that needs an automatic beta, or --refine."
    if not settings.joins:
        what = {"S": "colour", "C": "channel"}.get(name, "frame")
        return f"Sharing along {name} would not help, so each {what} was denoised alone."
    return joining_notice(name, "pass --joint none")


def _describe_outcome(outcome: Outcome) -> str:
    values = {name: getattr(outcome.settings, name) for name in PER_CHANNEL}
    value_texts = [
        f"{name} {','.join(f'{v:g}' for v in checks.as_tuple(value))}"
        for name, value in values.items()
        if value is not None
    ]
    return ", ".join(
        [
            outcome.settings.potential,
            *value_texts,
            f"deconvolved in {outcome.iterations} iterations"
            if outcome.settings.deconvolves
            else f"{outcome.iterations} sweeps" + ", refined" * outcome.settings.refines,
        ]
    )
