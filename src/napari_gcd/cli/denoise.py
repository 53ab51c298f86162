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
from napari_gcd.batch.resumable import unfinished
from napari_gcd.cli import flags, inputs
from napari_gcd.cli.fitting import fitted
from napari_gcd.cli.running import (
    AN_INPUT,
    DONE,
    EXPECTED,
    FAILED,
    MISUSED,
    budget,
    explained,
    progress_bar,
    show_error,
)
from napari_gcd.files import atomic, formats, settings_io
from napari_gcd.files.formats import plates
from napari_gcd.model import checks
from napari_gcd.model.checks import optional
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.psf import KernelPSF
from napari_gcd.model.settings import PER_CHANNEL, Settings


def run(arguments: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        try:
            batch = Batch(arguments)
            if arguments.scheduler:
                client = optional("distributed", "cluster").Client(
                    arguments.scheduler, set_as_default=False
                )
                batch.client = stack.enter_context(client)
        except EXPECTED as error:
            show_error(str(error))
            return MISUSED
        return batch.run()


class _Skipped(Exception):
    """A file needs no work, for the reason given."""


class Batch:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.client = arguments, None
        self._images, self._passed = inputs.expanded(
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
        self._plates = {
            plate: output
            for plate in {image.plate for image in self._images.values()}
            if plate and (output := self._plate_output(plate))
        }
        apart = [path for path, image in self._images.items() if image.plate not in self._plates]
        if len(apart) + len(self._plates) > 1 and not self.to_folder:
            raise ValueError(
                f"There are {len(self.inputs)} inputs, so the output must be a folder, "
                f"not {self.output}."
            )
        self.flags, self.saved = flags.options(arguments), {}
        self.protected = [*self.inputs, *(v for v in self.flags.values() if isinstance(v, Path))]
        self._side_files = [inputs.stamp(path) for path in self.protected[len(self.inputs) :]]
        for name, value in self.flags.items():
            if isinstance(value, Path):
                self.flags[name] = _array(name, value)
        if arguments.settings:
            found = formats.read_document(arguments.settings)
            self.saved = settings_io.options_in(found, str(arguments.settings))
            if lacking := [
                name for name in found.get("not_stored") or () if name not in self.flags
            ]:
                show_error(
                    f"warning: the settings were used with {lacking[0]}. "
                    f"Pass --{lacking[0]} for the same result."
                )
        if self.flags.get("beta", 0) is None or {"axes", "channel_axis"} & set(self.flags):
            self.saved.pop("refinement", None)  # it belongs to the saved strength and axes
        Settings.of(self.saved | self.flags | {"axes": None})
        self._taken: dict[Path, Path] = {}
        self._sets: dict[Path, Path] = {}
        """For each file of a multi-file image that has been read, the one that it was read by."""

    def run(self) -> int:
        skipped, failed = dict(self._passed), {}
        for path in self.inputs:
            try:
                self._say(f"{path}: {self._one(path)}")
            except _Skipped as reason:
                skipped[path] = str(reason)
                self._say(f"{path}: skipped, because {reason}.")
            except Exception as error:  # whatever is wrong with one file, the others go on
                failed[path] = explained(error)
                show_error(f"{path}: {failed[path]}")
        for plate, output in self._plates.items():
            if not any(self._images[path].plate == plate for path in failed):
                plates.finish(output, plate)
        if (total := len(self.inputs) + len(self._passed)) > 1:
            self._summarise(total, skipped, failed)
        return FAILED if failed else DONE

    def _summarise(self, total: int, skipped: dict[Path, str], failed: dict[Path, str]) -> None:
        done = total - len(skipped) - len(failed)
        self._say(f"Done: {done}. Skipped: {len(skipped)}. Failed: {len(failed)}.")
        for path, reason in self._passed.items():
            show_error(f"warning: {path} was left out, because {reason}.")
        if failed:
            reasons = "".join(f"\n  {path}: {reason}" for path, reason in failed.items())
            show_error(f"{len(failed)} of {len(self.inputs)} files failed:{reasons}")

    @functools.cached_property
    def _companions(self) -> list[Path]:
        """Files that were not named, and hold pixels of one that was."""
        found: list[Path] = []
        for path in self.protected:
            with contextlib.suppress(*EXPECTED):  # such a file fails in its own turn
                found += formats.read(path, self.arguments.series or 0).companions
        return found

    def _one(self, path: Path) -> str:
        arguments = self.arguments
        if first := self._sets.get(path.resolve()):
            raise _Skipped(f"it is part of {first}")
        image_file = formats.read(path, arguments.series)
        self._sets |= {companion.resolve(): path for companion in image_file.companions}
        image_file, settings, warning = fitted(image_file, self.saved, self.flags, arguments.layout)
        if warning:
            show_error(f"warning: {path}: {warning}")
        facts = (
            [*inputs.stamp(path), *map(inputs.stamp, image_file.companions)],
            self._side_files,
            settings_io.identity_document(settings),
            image_file.names,
            arguments.series,
            arguments.dtype,
        )
        identity = hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]
        size = math.prod(image_file.data.shape) * 4
        output = self._output_for(path, large=self.client is not None or 3 * size > self._room())
        if output.exists() and not arguments.overwrite:
            if (self.to_folder or self._plates) and _job_of(output) == identity:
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
                budget=lambda: budget(arguments.memory, remote=bool(self.client)),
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
        how = f"{smoothed} of {image_file.names}; {_summary(outcome)}"
        return f"wrote {output} ({how}). {outcome.notice}".strip()

    def _plate_output(self, plate: Path) -> Path | None:
        """Where a plate goes as a plate. In another format, each of its images is a file."""
        if not self.to_folder:
            return self.output if formats.split_name(self.output)[1] == "zarr" else None
        name = formats.split_name(plate)[0] + formats.WRITTEN["zarr"].suffixes[0]
        return self.output / name if self.arguments.format in (None, "zarr") else None

    def _output_for(self, path: Path, *, large: bool) -> Path:
        output, (stem, plate) = self.output, self._images[path]
        if plate in self._plates:
            if atomic.overlaps(self._plates[plate], plate):
                raise FileExistsError(AN_INPUT.format(self._plates[plate]))
            output = plates.prepare(self._plates[plate], plate, path.relative_to(plate).as_posix())
        elif self.to_folder:
            kind = formats.split_name(path)[1]
            kind = self.arguments.format or (
                "zarr" if large else kind if kind in formats.WRITTEN else "tiff"
            )
            names = [self.output / (stem + formats.WRITTEN[k].suffixes[0]) for k in (kind, "zarr")]
            # Free memory changes, so what an earlier run wrote in blocks is looked for too.
            begun = not self.arguments.format and unfinished(names[1]).exists()
            output = names[begun]
        protected = self.protected + (self._companions if output.exists() else [])
        if any(atomic.overlaps(output, each) for each in protected):
            raise FileExistsError(AN_INPUT.format(output))
        if self._taken.setdefault(output, path) != path:
            raise FileExistsError(
                f"{output} is also the output for {self._taken[output]}. Rename one, "
                "or run them apart."
            )
        return output

    def _room(self) -> float:
        return min(self.arguments.memory or math.inf, psutil.virtual_memory().total / 2)

    def _say(self, text: str) -> None:
        if not self.arguments.quiet:
            print(text, flush=True)


def _array(name: str, path: Path) -> Any:
    try:
        data = formats.read(path).data
    except EXPECTED as error:
        raise ValueError(f"--{name} {path}: {error}") from None
    if name == "psf":
        return KernelPSF.normalised(data[:])
    if math.prod(data.shape) < 2**24:
        return checks.on_host(data[:])
    import dask.array as da

    return da.from_array(
        data, 256, name=False, fancy=False, meta=np.empty((0,) * data.ndim, data.dtype)
    )


def _job_of(output: Path) -> str | None:
    with contextlib.suppress(*EXPECTED, KeyError):
        return formats.read_document(output)["run"]["job"]
    return None


def _summary(outcome: Outcome) -> str:
    values = {name: getattr(outcome.settings, name) for name in PER_CHANNEL}
    chosen = [
        f"{name} {','.join(f'{v:g}' for v in checks.as_tuple(value))}"
        for name, value in values.items()
        if value is not None
    ]
    return ", ".join(
        [
            outcome.settings.potential,
            *chosen,
            f"{outcome.iterations} sweeps",
            *["refined"] * outcome.settings.refines,
        ]
    )
