"""An image with the meaning of its axes, as every reader gives it and every writer takes it."""

import dataclasses
import importlib
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model.checks import Array

SPACE = "ZYX"
UNKNOWN = "?"
METRES = {"meter": 1.0, "centimeter": 1e-2, "millimeter": 1e-3, "micrometer": 1e-6,
          "nanometer": 1e-9, "angstrom": 1e-10, "picometer": 1e-12, "inch": 0.0254}  # fmt: skip
SECONDS = {"hour": 3600.0, "minute": 60.0, "second": 1.0, "millisecond": 1e-3, "microsecond": 1e-6}
SYMBOLS = {
    "meter": "m", "centimeter": "cm", "millimeter": "mm", "micrometer": "µm", "nanometer": "nm",
    "angstrom": "Å", "picometer": "pm", "inch": "in",
    "hour": "h", "minute": "min", "second": "s", "millisecond": "ms", "microsecond": "µs",
}  # fmt: skip
_SPELLINGS = {symbol.lower(): name for name, symbol in SYMBOLS.items()} | {
    "um": "micrometer", "\\u00b5m": "micrometer", "μm": "micrometer", "micron": "micrometer",
    "sec": "second", "msec": "millisecond", "usec": "microsecond", "us": "microsecond",
}  # fmt: skip


class Axis(NamedTuple):
    name: str
    """X, Y, Z, T, C, S (the colours of a pixel) or UNKNOWN."""
    step: float | None = None
    unit: str | None = None
    origin: float = 0.0

    def in_unit(self, unit: str | None) -> "Axis":
        """The same axis in another unit, if both are known and of one kind."""
        for table in (METRES, SECONDS):
            if self.unit in table and unit in table:
                factor = table[self.unit] / table[unit]
                return Axis(self.name, self.step and self.step * factor, unit, self.origin * factor)
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class Picture:
    data: Array
    """It has a shape and a dtype, and slicing it gives NumPy. A reader's is not read until then."""
    axes: tuple[Axis, ...]
    direction: np.ndarray | None = None
    """Column n is the direction of the axis SPACE[n], in a world of (z, y, x). None is no turn."""
    alpha: bool = False
    """The last entry along S is opacity."""
    native: dict[str, Any] = dataclasses.field(default_factory=dict)
    """By format, what only a file of that format can keep."""
    provenance: dict[str, Any] | None = None

    @property
    def names(self) -> str:
        return "".join(axis.name for axis in self.axes)

    def axis(self, name: str) -> Axis:
        return next((axis for axis in self.axes if axis.name == name), Axis(name))

    def but(self, **changes: Any) -> "Picture":
        return dataclasses.replace(self, **changes)

    def named(self, names: str) -> "Picture":
        return self.but(
            axes=tuple(a._replace(name=n) for a, n in zip(self.axes, names, strict=True))
        )

    def order_for(self, wanted: str, format_name: str) -> list[int]:
        """The transposition that puts the axes in the order `wanted`, which must hold them all."""
        if len(set(self.names)) < len(self.names) or not set(self.names) <= set(wanted):
            raise ValueError(
                f"{format_name} cannot hold the axes {self.names}, only some of {wanted}. "
                "Choose another format."
            )
        return [self.names.index(name) for name in wanted if name in self.names]

    def arranged(self, wanted: str, format_name: str) -> "Picture":
        order = self.order_for(wanted, format_name)
        return self.but(data=self.data.transpose(order), axes=tuple(self.axes[n] for n in order))

    def colours_as_channels(self) -> "Picture":
        return self if "C" in self.names else self.named(self.names.replace("S", "C"))

    def record(self) -> dict[str, Any]:
        """The provenance, with what the formats other than NIfTI have no place for."""
        geometry: dict[str, Any] = {"alpha": True} if self.alpha else {}
        if self.direction is not None:
            geometry["direction"] = np.round(self.direction, 9).tolist()
        return (self.provenance or {}) | ({"geometry": geometry} if geometry else {})

    def with_record(self, record: Any) -> "Picture":
        if not isinstance(record, dict):
            return self
        geometry = record.get("geometry", {})
        direction = np.array(geometry["direction"]) if "direction" in geometry else self.direction
        return self.but(
            provenance=record, direction=direction, alpha=geometry.get("alpha", self.alpha)
        )


def unit_named(word: Any) -> str | None:
    """The name that this package has for a unit, or None for pixels and the unknown."""
    word = str(word).strip().lower().replace("metre", "meter")
    return (
        _SPELLINGS.get(word)
        or _SPELLINGS.get(word[:-1] * (len(word) > 4))
        or (word if word in SYMBOLS else None)
    )


def turn_of(direction: np.ndarray) -> np.ndarray | None:
    return None if np.allclose(direction, np.eye(3), atol=1e-9) else direction


def converted(result: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """`result` as `dtype`: rounded and clipped, never wrapped. NaN becomes 0 in a whole number."""
    dtype = np.dtype(np.uint8 if dtype.kind == "b" else dtype).newbyteorder("=")
    if result.dtype == dtype:
        return result
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    # The largest 64-bit integer is no float, and would round up and wrap.
    hi = (
        float(limits.max) if float(limits.max) <= limits.max else np.nextafter(float(limits.max), 0)
    )
    out = np.empty_like(result, dtype)
    for piece, target in zip(np.atleast_2d(result), np.atleast_2d(out), strict=True):
        piece = piece.astype(np.float64)
        target[...] = np.clip(
            piece if dtype.kind == "f" else np.rint(np.nan_to_num(piece)), limits.min, hi
        )
    return out


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"This needs {module}. Install napari-gcd with its extra '{extra}'."
        ) from None
