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
    def __init__(self, layer: Any) -> None:
        self.layer, self.data = layer, finest(layer)
        self.rgb = bool(layer.rgb)
        self.alpha = self.rgb and self.data.shape[-1] == 4
        self.shape = (*self.data.shape[:-1], 3) if self.rgb else tuple(self.data.shape)
        """Of what is denoised."""

    @property
    def names(self) -> list[str]:
        """A name for each axis: its label, or "t" if it has none and its unit is one of time."""
        units = self.layer.units
        names = [
            "t" if _is_number(label) and _factor(unit, "second") else str(label)
            for label, unit in zip(self.layer.axis_labels, units, strict=True)
        ]
        return names + ["rgb"] * self.rgb

    def guess(self) -> tuple[tuple[int, ...], int | None]:
        """The axes to smooth together, and the channel axis."""
        return guess_axes(self.shape, self.names)

    def choices(self) -> list[tuple[str, tuple[int, ...]]]:
        """Every sensible set of axes to smooth together, with words for it."""
        ndim, found = self.layer.ndim, []
        names = [f"axis {n}" if _is_number(name) else name for n, name in enumerate(self.names)]
        for count in (3, 2):
            for axes in reversed(list(itertools.combinations(range(ndim), count))):
                each = ", ".join(names[axis] for axis in range(len(names)) if axis not in axes)
                words = f"{count}D: {', '.join(names[axis] for axis in axes)}"
                found.append((words + (f" (each {each} alone)" if each else ""), axes))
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

    def visible(self, dims: Any) -> Region:
        """The part of the finest level that is on screen."""
        layer, region = self.layer, list(whole(self.shape))
        skip = dims.ndim - layer.ndim
        point = np.array(dims.point[skip:], float)
        if dims.units:
            pairs = zip(dims.units[skip:], layer.units, strict=True)
            point *= [_factor(shown, own) or 1.0 for shown, own in pairs]
        here = np.round(layer.world_to_data(point))
        corners = layer.corner_pixels + np.array([[0], [1]])
        if layer.multiscale:
            corners = corners * layer.downsample_factors[layer.data_level]
        displayed = [axis - skip for axis in dims.order if axis >= skip][-dims.ndisplay :]
        for axis in range(layer.ndim):
            lo, hi = corners[:, axis] if axis in displayed else (here[axis], here[axis] + 1)
            if axis not in displayed or dims.ndisplay == 2:
                start = int(np.clip(lo, 0, self.shape[axis] - 1))
                region[axis] = slice(start, int(np.clip(hi, start + 1, self.shape[axis])))
        return tuple(region)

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
