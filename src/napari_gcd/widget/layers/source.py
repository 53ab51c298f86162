"""What the dock needs to know of a napari image layer. It reads no pixels."""

import contextlib
import itertools
from typing import Any

import numpy as np

from napari_gcd.model.axes import guess_axes
from napari_gcd.model.checks import Array
from napari_gcd.model.regions import Region, whole

GEOMETRY = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")
LOOKS = ("contrast_limits", "colormap", "gamma", "rendering")


def finest(layer: Any) -> Array:
    return layer.data[0] if layer.multiscale else layer.data


class Source:
    def __init__(self, layer: Any, dims: Any) -> None:
        self.layer, self.data, self._dims = layer, finest(layer), dims
        self.rgb = bool(layer.rgb)
        self.alpha = self.rgb and self.data.shape[-1] == 4
        self.shape = (*self.data.shape[:-1], 3) if self.rgb else tuple(self.data.shape)
        """Of what is denoised."""

    @property
    def names(self) -> list[str]:
        """For each axis its label, or else its slider's, or else "t" if its unit is one of time."""
        names: list[str] = []
        if self.layer.ndim != len(self.shape) - self.rgb:  # it has been given other data since
            return [""] * len(self.shape)
        for own, slider, unit in zip(
            self.layer.axis_labels, self._slider_labels(), self.layer.units, strict=True
        ):
            label = slider if _is_number(own) else str(own)
            names.append("t" if _is_number(label) and _factor(unit, "second") else label)
        return names + ["rgb"] * self.rgb

    def _slider_labels(self) -> list[str]:
        labels = [str(label) for label in self._dims.axis_labels[-self.layer.ndim :]]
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

    def guess(self) -> tuple[tuple[int, ...], int | None]:
        """The axes to smooth together, and the channel axis."""
        return guess_axes(self.shape, self.names)

    def choices(self) -> list[tuple[str, tuple[int, ...]]]:
        """Every sensible set of axes to smooth together, with words for it."""
        ndim, found = self.layer.ndim, []
        names = [*self._slider_labels(), *["colour"] * self.rgb]
        for count in (3, 2):
            for axes in reversed(list(itertools.combinations(range(ndim), count))):
                each = ", ".join(names[axis] for axis in range(len(names)) if axis not in axes)
                words = f"{count}D: {', '.join(names[axis] for axis in axes)}"
                found.append((words + (f" (each {each})" if each else ""), axes))
        return found

    def spacing(self, axes: tuple[int, ...]) -> tuple[float, ...]:
        """The pixel size along `axes`, in the unit of the last of them where units convert."""
        layer = self.layer
        origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
        sizes = []
        for axis in axes:
            step = np.array(layer.data_to_world(np.eye(layer.ndim)[axis])) - origin
            factor = _factor(layer.units[axis], layer.units[axes[-1]]) or 1.0
            sizes.append(float(f"{np.linalg.norm(step) * factor:.7g}"))
        return tuple(sizes)

    def visible(self) -> Region:
        """The part of the finest level that is on screen."""
        layer, dims, region = self.layer, self._dims, list(whole(self.shape))
        skip = dims.ndim - layer.ndim
        point = np.array(dims.point[skip:], float)
        if dims.units:
            pairs = zip(dims.units[skip:], layer.units, strict=True)
            point *= [_factor(shown, own) or 1.0 for shown, own in pairs]
        here = np.round(layer.world_to_data(point))
        corners = layer.corner_pixels + np.array([[0], [1]])
        if layer.multiscale:
            corners = corners * layer.downsample_factors[layer.data_level]
        displayed = self.displayed(dims.ndisplay)
        for axis in range(layer.ndim):
            lo, hi = corners[:, axis] if axis in displayed else (here[axis], here[axis] + 1)
            if axis not in displayed or dims.ndisplay == 2:
                start = int(np.clip(lo, 0, self.shape[axis] - 1))
                region[axis] = slice(start, int(np.clip(hi, start + 1, self.shape[axis])))
        return tuple(region)

    def displayed(self, count: int) -> list[int]:
        """The last `count` axes in the order that napari shows them in."""
        skip = self._dims.ndim - self.layer.ndim
        return [axis - skip for axis in self._dims.order if axis >= skip][-count:]

    def placement(self, corner: tuple[int, ...] = ()) -> dict[str, Any]:
        """The arguments that lay an image over the layer, with its first pixel at `corner`."""
        layer = self.layer
        placed = {name: getattr(layer, name) for name in GEOMETRY}
        placed["affine"] = layer.affine.affine_matrix.copy()
        if any(corner):
            placed["translate"] = layer.affine.inverse(layer.data_to_world(corner[: layer.ndim]))
        return placed

    def looks(self) -> dict[str, Any]:
        return {name: getattr(self.layer, name) for name in LOOKS}


def _is_number(label: Any) -> bool:
    return str(label).removeprefix("axis").strip().lstrip("-").isdigit()


def _factor(unit: Any, other: Any) -> float | None:
    """How many of `other` make one `unit`, or None if they measure different things."""
    with contextlib.suppress(TypeError, AttributeError):  # pint's error is a TypeError
        return float((1 * unit).to(other).magnitude)
    return None
