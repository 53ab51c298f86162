"""Adapting the user's options to one file: which axes are smoothed, and the pixel spacing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_gcd.files.image_file import ImageFile
from napari_gcd.model.axes import SPACE, UNKNOWN, default_joint_axis, fill_axis_letters, spacing_of
from napari_gcd.model.joint import MAX_COLOURS
from napari_gcd.model.psf import KernelPSF
from napari_gcd.model.settings import Settings

_SPACING_DIFFERS_WARNING = (
    "Its own spacing, {}, is used in place of that in the settings. To use that, pass --spacing {}."
)
_OTHER_VOXELS_WARNING = (
    "The PSF in the settings was made for voxels of another size, and is not resampled. "
    "Pass the beads again as --psf."
)
_NO_SPACING_WARNING = (
    "It gives no pixel size along {}, so all are taken to be equal. If not, pass --spacing."
)


def adapt_to_file(
    image_file: ImageFile, saved: dict[str, Any], flags: dict[str, Any], layout: str | None
) -> tuple[ImageFile, Settings, str]:
    """Return `image_file` with every axis named, the settings for it, and a warning or "".

    `saved` holds the options from --settings, which `flags` override. `layout` is --layout.
    """
    ndim = len(image_file.axes)
    if layout is not None:
        if len(layout) != ndim or len(set(layout)) < ndim or not set(layout) <= set("TCZYXS"):
            raise ValueError(
                f"--layout must give {ndim} different letters of TCZYXS, "
                f"for the shape {image_file.data.shape}."
            )
        image_file = image_file.with_axis_names(layout).replace(
            alpha=image_file.alpha and layout.find("S") == image_file.names.find("S")
        )
    if "axes" in flags:  # the saved spacing belongs to the saved axes
        saved = {
            name: value
            for name, value in saved.items()
            if name not in ("spacing", "channel_axis", "joint_axis")
        }
    options = saved | flags
    image_file, joint_axis = _joint_axis_in(image_file, options.get("joint_axis"))
    axes, channel_axis = options.get("axes"), options.get("channel_axis")
    if isinstance(axes, str):
        image_file = _with_axis_names(
            image_file, (), channel_axis, trust_axes=set(axes) <= set(image_file.names)
        )
        if not set(axes) <= set(image_file.names):
            raise ValueError(
                f"Its axes are {image_file.names}, so --axes {axes} does not fit. "
                "See also --layout."
            )
        axes = tuple(map(image_file.names.index, axes))
    for axis in (*(axes or ()), *([] if channel_axis is None else [channel_axis])):
        if not -ndim <= axis < ndim:
            raise ValueError(
                f"Its axes are {image_file.names}, so there is no axis {axis}. Pass --axes."
            )
    axes = axes and tuple(axis % ndim for axis in axes)
    channel_axis = None if channel_axis is None else channel_axis % ndim
    image_file = _with_axis_names(image_file, axes or (), channel_axis, trust_axes=bool(axes))

    names = image_file.names
    if not axes:
        others = channel_axis, joint_axis
        axes = tuple(n for n, name in enumerate(names) if name in SPACE and n not in others)
    elif "axes" not in flags and any(names[axis] not in SPACE for axis in axes):
        raise ValueError(
            f"The settings smooth the axes {axes}, but this file's are {names}. "
            "Pass --axes to say which to smooth."
        )
    if channel_axis is None:
        # The bands of a spectrum that is joined have one noise model, and one strength.
        spectrum = joint_axis is not None and image_file.data.shape[joint_axis] > MAX_COLOURS
        taken = *axes, *[joint_axis] * spectrum
        channel_axis = next((n for n in map(names.find, "CS") if n >= 0 and n not in taken), None)
    file_spacing = spacing_of([image_file.axes[axis] for axis in axes], image_file.axis("X").unit)
    warning, requested_spacing = "", options.get("spacing")
    settings = Settings.of(
        options | {"axes": axes, "channel_axis": channel_axis, "joint_axis": joint_axis}
    )
    unsaid = "joint_axis" not in flags and joint_axis is None and not options.get("axes")
    if unsaid and settings.may_join:
        settings = _with_default_joint_axis(settings, image_file, options.get("channel_axis"))
    if flags.get("spacing") is not None:
        image_file = _with_spacing(image_file, axes, settings.spacing or ())
    elif not file_spacing and requested_spacing is None and image_file.axis("X").unit:
        unsized_axes = [
            names[axis] for axis in axes if names[axis] in SPACE and not image_file.axes[axis].step
        ]
        warning = _NO_SPACING_WARNING.format(", ".join(unsized_axes)) if unsized_axes else ""
    elif file_spacing and requested_spacing is None:
        # Saved axes with no spacing mean that spacing was switched off.
        if not ("spacing" in saved and saved.get("axes")):
            settings = settings.replace(spacing=file_spacing)
    elif (
        file_spacing
        and requested_spacing is not None
        and not _same_ratios(file_spacing, requested_spacing)
    ):
        settings = settings.replace(spacing=file_spacing)
        warning = _SPACING_DIFFERS_WARNING.format(
            file_spacing, ",".join(map(str, requested_spacing))
        )
    has_kernel = "psf" not in flags and any(isinstance(psf, KernelPSF) for psf in settings.psfs)
    sizes = list(zip(file_spacing, saved.get("spacing") or (), strict=False))
    if has_kernel and not all(math.isclose(a, b, rel_tol=0.01) for a, b in sizes):
        warning = _OTHER_VOXELS_WARNING
    return image_file, settings, warning


def _joint_axis_in(image_file: ImageFile, wanted: str | int | None) -> tuple[ImageFile, int | None]:
    """Return `image_file`, and the number of the joint axis that is `wanted`.

    If the file leaves that axis unnamed, it gets the wanted letter, or T.
    """
    names = image_file.names
    if wanted is None:
        return image_file, None
    if isinstance(wanted, str):
        letter = "S" if wanted == "C" and "C" not in names and "S" in names else wanted
        only_unnamed = letter not in names and names.count(UNKNOWN) == 1
        axis = names.find(UNKNOWN if only_unnamed else letter)
    else:
        letter, axis = "T", wanted % len(names) if -len(names) <= wanted < len(names) else -1
    if axis < 0:
        raise ValueError(
            f"Its axes are {names}, so it has no axis {wanted} to join. "
            "Pass --joint with another, or with none. See also --layout."
        )
    if names[axis] == UNKNOWN and letter not in names:
        image_file = image_file.with_axis_names(names[:axis] + letter + names[axis + 1 :])
    return image_file, axis


def _with_default_joint_axis(
    settings: Settings, image_file: ImageFile, named_channel_axis: int | None
) -> Settings:
    """Return `settings` with time or RGB joined, unless the user named that axis as channels."""
    names, shape = image_file.names, list(image_file.data.shape)
    if image_file.alpha and "S" in names:
        shape[names.index("S")] -= 1
    axis = default_joint_axis(shape, names)
    kept_apart = named_channel_axis is not None and named_channel_axis % len(names) == axis
    return settings if kept_apart else settings.replace(joint_axis=axis)


def _same_ratios(a: Sequence[float], b: Sequence[float]) -> bool:
    return len(a) == len(b) and np.allclose(np.divide(a, a[-1]), np.divide(b, b[-1]), rtol=1e-4)


def _with_spacing(
    image_file: ImageFile, axes: tuple[int, ...], spacing: Sequence[float]
) -> ImageFile:
    """Return `image_file` with the user's `spacing` as its pixel size along `axes`.

    A spacing whose entry for X is 1 gives only the ratios, and is scaled by the file's step in X.
    """
    step_by_axis, x_axis = dict(zip(axes, spacing, strict=False)), image_file.axis("X")
    factor = (x_axis.step or 1) if step_by_axis.get(image_file.names.find("X")) == 1 else 1
    sized_axes = tuple(
        axis.in_unit(x_axis.unit)._replace(step=factor * step_by_axis[n], unit=x_axis.unit)
        if n in step_by_axis and axis.name in SPACE
        else axis
        for n, axis in enumerate(image_file.axes)
    )
    # The source's own header would bring its old size back.
    native = {key: value for key, value in image_file.native.items() if key not in ("nifti", "mrc")}
    return image_file.replace(axes=sized_axes, native=native)


def _with_axis_names(
    image_file: ImageFile, axes: tuple[int, ...], channel_axis: int | None, *, trust_axes: bool
) -> ImageFile:
    """Return `image_file` with a letter for each axis that the file leaves unnamed.

    Without `trust_axes`, raise an error if that takes a guess: that is, if an unnamed axis other
    than `channel_axis` is longer than 1.
    """
    names, shape = image_file.names, image_file.data.shape
    unnamed_axes = [n for n, name in enumerate(names) if name == UNKNOWN and shape[n] > 1]
    if not trust_axes and set(unnamed_axes) - {channel_axis}:
        stack_example = "ZYX for a volume or TYX for a time series"
        example = stack_example if len(names) == 3 else "TCZYX"[-len(names) :]
        raise ValueError(
            f"It does not say what its axes are: {names}, of shape {shape}. Name them with "
            f"--layout, such as {example}, or pass --axes."
        )
    return image_file.with_axis_names(fill_axis_letters(names, axes, channel_axis, "TCZ"))
