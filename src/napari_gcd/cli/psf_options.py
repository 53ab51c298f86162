"""The flags that give a microscope's numbers, and the PSF that they or a file of beads give."""

import argparse
from pathlib import Path
from typing import Any

from napari_gcd.files import formats
from napari_gcd.files import optics as stated_optics
from napari_gcd.files.image_file import OPTICS, ImageFile
from napari_gcd.model import optics
from napari_gcd.model.axes import spacing_of
from napari_gcd.model.psf import OpticalPSF
from napari_gcd.model.settings import Settings
from napari_gcd.tuning import beads

AUTO = "auto"
_HELPS = {
    "na": "the objective's numerical aperture",
    "wavelength": "the emission's wavelength in microns, such as 0.52",
    "immersion": "the immersion's refractive index: 1.0 air, 1.33 water, 1.518 oil",
    "mode": "the kind of microscope (default: the file's, or widefield)",
    "excitation": "the laser's wavelength in microns",
    "pinhole": "the pinhole's diameter in Airy units",
    "sheet": "the light sheet's thickness in microns",
    "sample": "the sample's refractive index (default: the immersion's)",
    "depth": "the subject's depth beyond the coverslip, in microns",
}
_FLAGS = {name: f"--{name}" for name in _HELPS}


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "optics, which overrule the file's and imply --psf auto (one number, or one per channel)"
    )
    for name, text in _HELPS.items():
        kind: Any = (
            {"choices": optics.MODES} if name == "mode" else {"type": numbers, "metavar": "X"}
        )
        group.add_argument(_FLAGS[name], help=text, **kind)


def numbers(text: str) -> tuple[float, ...]:
    return tuple(float(word) for word in text.split(","))


def given(arguments: argparse.Namespace) -> dict[str, tuple[Any, ...]]:
    """Return the values of the optics' flags that the user passed."""
    values = {name: getattr(arguments, name) for name in _HELPS}
    implied = "confocal" if values["pinhole"] else "light-sheet" if values["sheet"] else None
    values["mode"] = values["mode"] or implied
    return {name: (v,) if name == "mode" else v for name, v in values.items() if v is not None}


def with_psf(
    settings: Settings, image_file: ImageFile, source: Any, flags: dict[str, tuple[Any, ...]]
) -> tuple[Settings, list[str]]:
    """Return `settings` with the PSF for `image_file`, and lines that say what was taken.

    `source` is AUTO, an `ImageFile` of beads, or None for the PSF in `settings`.
    """
    channels = 1 if settings.channel_axis is None else image_file.data.shape[settings.channel_axis]
    if isinstance(source, ImageFile):
        return _from_beads(settings, image_file, source, channels)
    saved = [psf.optics for psf in settings.psfs if isinstance(psf, OpticalPSF)]
    if source is None and not saved and not flags:
        return settings, []
    known = [optics.to_json(each) | {"pinhole": each.pinhole} for each in saved]
    if source == AUTO or not saved:
        known = image_file.metadata.get(OPTICS) or [{}]
    if len(known) not in (1, channels):
        known = [{n: v for n, v in known[0].items() if all(k.get(n) == v for k in known)}]
    for name, values in flags.items():
        if len(values) not in (1, channels):
            raise ValueError(f"--{name} has {len(values)} values, for {channels} channel(s).")
    each = []
    for n in range(channels):
        overruled = known[n % len(known)] | {k: v[n % len(v)] for k, v in flags.items()}
        try:
            each.append(stated_optics.complete(overruled, _FLAGS))
        except ValueError as error:
            raise ValueError(f"Channel {n}: " * (channels > 1) + str(error)) from None
    axes = _optical_order(settings, image_file)
    if not (spacing := _microns(image_file, axes, typed=settings.spacing is not None)):
        raise ValueError("The PSF needs the size of a voxel. Pass --spacing, in microns.")
    lines = [
        f"PSF{f' of channel {n}' * (channels > 1)}: {optics.describe(numbers)}."
        for n, numbers in enumerate(each)
    ]
    psf = each if len(set(each)) > 1 else each[0]
    return settings.replace(axes=axes, spacing=spacing, psf=psf), lines


def _optical_order(settings: Settings, image_file: ImageFile) -> tuple[int, ...]:
    names = "".join(sorted((image_file.names[axis] for axis in settings.axes or ()), reverse=True))
    if names not in ("ZYX", "YX"):
        raise ValueError(
            f"Optics describe the axes ZYX or YX, but {names} are smoothed. Pass --axes, or a PSF."
        )
    return tuple(map(image_file.names.index, names))


def _microns(image_file: ImageFile, axes: tuple[int, ...], *, typed: bool) -> tuple[float, ...]:
    """Return the steps along `axes` in microns, or (). With `typed`, a step needs no unit."""
    spatial = [image_file.axes[axis] for axis in axes]
    if not typed and not all(axis.unit for axis in spatial):
        return ()
    return tuple(float(f"{step:.7g}") for step in spacing_of(spatial, "micrometer"))


def read_beads(path: Path) -> ImageFile:
    image_file = formats.read(path)
    if len(image_file.data.shape) > 4:
        raise ValueError(
            "It has too many axes for a PSF. Give one volume of beads for each channel."
        )
    return image_file


def _from_beads(
    settings: Settings, image_file: ImageFile, file: ImageFile, channels: int
) -> tuple[Settings, list[str]]:
    axes = tuple(sorted(settings.axes or ()))
    names = "".join(image_file.names[axis] for axis in axes)
    spatial = [n for n, name in enumerate(file.names) if name != "C"]
    if set(names) <= set(file.names):
        spatial.sort(key=lambda n: names.find(file.names[n]))
    order = [n for n, name in enumerate(file.names) if name == "C"] + spatial
    pixels = file.data[:].transpose(order)
    stacks = list(pixels) if "C" in file.names else [pixels]
    if len(stacks) not in (1, channels):
        raise ValueError(
            f"The PSF's file has {len(stacks)} channels, and the image {channels}. "
            "Give a file with one channel, or with one for each."
        )
    steps = _microns(file, tuple(spatial), typed=False), _microns(image_file, axes, typed=False)
    psfs, lines = zip(*(beads.measure(stack, *steps, len(axes)) for stack in stacks), strict=True)
    return settings.replace(psf=psfs if len(psfs) > 1 else psfs[0]), list(filter(None, lines))
