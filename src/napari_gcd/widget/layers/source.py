"""What the dock needs to know about a napari image layer. Nothing here reads pixels."""

import contextlib
import itertools
from typing import Any

import numpy as np

from napari_gcd.model.axes import default_joint_axis, guess_axes, kind_of
from napari_gcd.model.checks import Array
from napari_gcd.model.regions import Region, whole

GEOMETRY_PROPERTIES = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
APPEARANCE_PROPERTIES = ("contrast_limits", "colormap", "gamma", "rendering")


def finest_level(layer: Any) -> Array:
    """Return the layer's data at full resolution."""
    return layer.data[0] if layer.multiscale else layer.data


class Source:
    """The layer to denoise, with its axes, its spacing and the region that is on screen."""

    def __init__(self, layer: Any, dims: Any) -> None:
        self.layer, self.data, self.dims = layer, finest_level(layer), dims
        self.rgb = bool(layer.rgb)
        self.alpha = self.rgb and self.data.shape[-1] == 4
        self.shape = (*self.data.shape[:-1], 3) if self.rgb else tuple(self.data.shape)
        """The shape of the image to denoise, without any alpha channel."""

    @property
    def names(self) -> list[str]:
        """Each axis's name: its label, else its slider's label, else "t" for a unit of time."""
        names: list[str] = []
        if self.layer.ndim != len(self.shape) - self.rgb:  # the layer's data has been replaced
            return [""] * len(self.shape)
        for layer_label, slider, unit in zip(
            self.layer.axis_labels, self._slider_labels(), self.layer.units, strict=True
        ):
            label = slider if _is_default_label(layer_label) else str(layer_label)
            names.append(
                "t" if _is_default_label(label) and _unit_factor(unit, "second") else label
            )
        return names + ["rgb"] * self.rgb

    def _slider_labels(self) -> list[str]:
        labels = [str(label) for label in self.dims.axis_labels[-self.layer.ndim :]]
        return labels if len(labels) == self.layer.ndim else list(map(str, self.layer.axis_labels))

    def channel_names(self, axis: int | None) -> list[str]:
        if axis is None:
            return []
        return (
            list("RGB") if axis == self.layer.ndim else [f"c{n}" for n in range(self.shape[axis])]
        )

    @property
    def calibrated(self) -> bool:
        """Whether the layer says how large its pixels are."""
        return any(self.layer.scale != 1) or any(str(unit) != "pixel" for unit in self.layer.units)

    @property
    def microns_per_unit(self) -> float | None:
        """How many microns the unit of the last axis is, or None if it is no length."""
        return _unit_factor(self.layer.units[-1], "micrometer")

    def guess_axes(self) -> tuple[tuple[int, ...], int | None]:
        """Return the axes to smooth together and the channel axis, as the labels suggest."""
        return guess_axes(self.shape, self.names)

    def default_choice(self) -> Any:
        """Return the choice of axes that the labels suggest. Time, or else RGB, is joined."""
        axes, joint_axis = self.guess_axes()[0], default_joint_axis(self.shape, self.names)
        return self.choice_for(axes, None if joint_axis in axes else joint_axis)

    def choice_for(self, axes: tuple[int, ...], joint_axis: int | None) -> Any:
        """Return the value in the list of `choices` that stands for these axes.

        It is the tuple of all the axes that are seen together, if their names tell which is the
        joint one, and otherwise the pair (axes, joint axis).
        """
        together = axes if joint_axis is None else tuple(sorted((*axes, joint_axis)))
        return together if self.roles(together) == (axes, joint_axis) else (axes, joint_axis)

    def roles(self, choice: Any) -> tuple[tuple[int, ...], int | None]:
        """Return the smoothed axes and the joint axis of a value in the list of `choices`."""
        if choice and isinstance(choice[0], tuple):
            return choice
        names = self.names
        not_space = [axis for axis in choice if kind_of(names[axis]) in ("time", "channel")]
        if len(choice) < 3 or not not_space:
            return choice, None
        return tuple(axis for axis in choice if axis != not_space[0]), not_space[0]

    def choices(self) -> list[tuple[str, Any]]:
        """Return a (description, value) pair for each sensible way to smooth and join the axes."""
        ndim, kinds = self.layer.ndim, [kind_of(name) for name in self.names]
        space = [axis for axis in range(ndim) if kinds[axis] not in ("time", "channel")]
        pairs: list[tuple[tuple[int, ...], int | None]] = [(self.guess_axes()[0], None)]
        for count in (3, 2):
            for axes in reversed(list(itertools.combinations(space, count))):
                # Frames are planes or volumes on the last axes of space.
                joinable = [n for n in range(len(kinds)) if n not in axes and self.shape[n] > 1]
                joinable *= list(axes) == space[-count:]
                pairs += [(axes, joint_axis) for joint_axis in (*joinable, None)]
        pairs += [self.roles(self.default_choice())]
        unique = reversed(dict.fromkeys(reversed(pairs[1:] if pairs[0] in pairs[1:] else pairs)))
        return [(self.describe(*pair), self.choice_for(*pair)) for pair in unique]

    def describe(self, axes: tuple[int, ...], joint_axis: int | None) -> str:
        """Return these axes in plain words, such as "Each volume, using its neighbours in time"."""
        kinds, labels = [kind_of(name) for name in self.names], self._slider_labels()
        others = [n for n in range(self.layer.ndim) if n not in axes]
        timed = [kinds[n] for n in others if kinds[n] != "channel"] == ["time"]
        piece = "volume" if len(axes) == 3 else "frame" if timed else "slice" if others else "image"
        subject = f"{'Each' if others else 'The'} {piece}"
        if axes != tuple(range(self.layer.ndim))[-len(axes) :]:
            subject += f" ({', '.join(labels[n] for n in axes)})"
        if joint_axis is None:
            return subject + (", each colour alone" if self.rgb else " alone" * bool(others))
        if kinds[joint_axis] == "channel":
            return f"{subject}, using all its {'colours' if self.rgb else 'channels'}"
        direction = "in time" if kinds[joint_axis] == "time" else f"along {labels[joint_axis]}"
        return f"{subject}, using its neighbours {direction}"

    def spacing(self, axes: tuple[int, ...]) -> tuple[float, ...]:
        """Return the pixel size along `axes`, in the last axis's unit.

        A step in another quantity, such as time among lengths, counts as the finest of the others.
        """
        layer = self.layer
        origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
        sizes = []
        for axis in axes:
            step = np.array(layer.data_to_world(np.eye(layer.ndim)[axis])) - origin
            factor = _unit_factor(layer.units[axis], layer.units[axes[-1]]) or 1.0
            if (kind_of(self.names[axis]) == "time") != (kind_of(self.names[axes[-1]]) == "time"):
                factor = 0.0
            sizes.append(float(f"{np.linalg.norm(step) * factor:.7g}"))
        return tuple(size or min(filter(None, sizes), default=1.0) for size in sizes)

    def visible(self) -> Region:
        """Return the region of the full-resolution image that is on screen."""
        layer, dims, region = self.layer, self.dims, list(whole(self.shape))
        axis_offset = dims.ndim - layer.ndim
        point = np.array(dims.point[axis_offset:], float)
        if dims.units:
            pairs = zip(dims.units[axis_offset:], layer.units, strict=True)
            point *= [
                _unit_factor(viewer_unit, layer_unit) or 1.0 for viewer_unit, layer_unit in pairs
            ]
        position = np.round(layer.world_to_data(point))
        corners = layer.corner_pixels + np.array([[0], [1]])
        if layer.multiscale:
            corners = corners * layer.downsample_factors[layer.data_level]
        displayed = self.displayed(dims.ndisplay)
        for axis in range(layer.ndim):
            lo, hi = corners[:, axis] if axis in displayed else (position[axis], position[axis] + 1)
            if axis not in displayed or dims.ndisplay == 2:
                start = int(np.clip(lo, 0, self.shape[axis] - 1))
                region[axis] = slice(start, int(np.clip(hi, start + 1, self.shape[axis])))
        return tuple(region)

    def displayed(self, count: int) -> list[int]:
        """Return the layer's last `count` axes, in napari's display order."""
        axis_offset = self.dims.ndim - self.layer.ndim
        return [axis - axis_offset for axis in self.dims.order if axis >= axis_offset][-count:]

    def placement(self, corner: tuple[int, ...] = ()) -> dict[str, Any]:
        """Return the layer arguments that lay an image over this layer, starting at `corner`."""
        layer = self.layer
        arguments = {name: getattr(layer, name) for name in GEOMETRY_PROPERTIES}
        arguments["affine"] = layer.affine.affine_matrix.copy()
        if any(corner):
            arguments["translate"] = layer.affine.inverse(layer.data_to_world(corner[: layer.ndim]))
        return arguments

    def appearance(self) -> dict[str, Any]:
        """Return the layer arguments that make an image look like this layer."""
        return {name: getattr(self.layer, name) for name in APPEARANCE_PROPERTIES}


def _is_default_label(label: Any) -> bool:
    """Say whether `label` is one of napari's default axis labels, such as "-1" or "axis 0"."""
    return str(label).removeprefix("axis").strip().lstrip("-").isdigit()


def _unit_factor(unit: Any, other: Any) -> float | None:
    """Return how many of `other` make one `unit`, or None if they measure different things."""
    with contextlib.suppress(TypeError, AttributeError):  # pint's error is a TypeError
        return float((1 * unit).to(other).magnitude)
    return None
