"""Checks on what users pass. Every error names the argument and says what would be accepted."""

import difflib
import importlib
import math
import sys
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

Array = Any
"""A NumPy or CuPy array, or anything that has a shape and a dtype and can be sliced."""


def is_cupy(array: Array) -> bool:
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(array, getattr(cupy, "ndarray", ()))


def is_dask(array: Array) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def is_labelled(array: Array) -> bool:
    """Say whether `array` is an xarray `DataArray`."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(array, xarray.DataArray)


def on_host(array: Array) -> np.ndarray:
    """Return `array` as NumPy, read or copied from wherever it is."""
    return array.get() if is_cupy(array) else np.asarray(array)


def real_array(name: str, value: Any) -> Array:
    """Return `value` as a non-empty real array. Lazy and device arrays stay where they are."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        value = _nan_for_masked(value)
    if is_labelled(value):
        value = value.data
    if is_dask(value) and isinstance(getattr(value, "_meta", None), np.ma.MaskedArray):
        meta = np.empty((0,) * value.ndim, result_dtype(value.dtype))
        value = value.map_blocks(_nan_for_masked, meta=meta)
    if not is_dask(value) and not is_cupy(value):
        try:
            value = as_sliceable(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if value.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass its magnitude, or its real and imaginary parts.")
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    if any(math.isnan(size) for size in value.shape):
        raise ValueError(f"{name} has unknown chunk sizes. Call compute_chunk_sizes() on it.")
    if 0 in value.shape:
        raise ValueError(f"{name} is empty (shape {value.shape}). Pass at least one pixel.")
    return value


def _nan_for_masked(array: np.ndarray) -> np.ndarray:
    return np.ma.filled(array.astype(result_dtype(array.dtype)), np.nan)


def as_sliceable(value: Any) -> Array:
    """Return `value` as NumPy, or as Dask if it is a chunked store, which may not fit in memory."""
    if isinstance(getattr(value, "chunks", None), tuple) and not hasattr(value, "dims"):
        import dask.array

        return dask.array.from_array(value, chunks=value.chunks, name=False)
    return np.asarray(value)


def result_dtype(dtype: np.dtype) -> np.dtype:
    """Return the result's type for an image of `dtype`: float64 for float64, else float32."""
    return np.dtype(np.float64 if dtype.kind == "f" and dtype.itemsize == 8 else np.float32)


def check_broadcasts(
    name: str, array: Array, shape: tuple[int, ...], owner: str = "the image's"
) -> None:
    """Check that `array` broadcasts to `shape`. `owner` tells the user whose shape that is."""
    sizes = zip(reversed(array.shape), reversed(shape), strict=False)
    if array.ndim > len(shape) or any(size not in (1, full_size) for size, full_size in sizes):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not broadcast to {owner} "
            f"{shape}. Give it that shape, or length 1 along the axes that it lacks."
        )


def non_negative(name: str, array: Array) -> None:
    """Check that every entry of `array` is finite and not negative."""
    if not (float(array.min()) >= 0 and math.isfinite(float(array.max()))):
        raise ValueError(
            f"{name} must be finite and not negative. Set such entries to 0 to leave them out."
        )


def number(
    name: str,
    value: Any,
    minimum: float = -math.inf,
    maximum: float = math.inf,
    *,
    above: bool = False,
) -> float:
    """Return `value` as a finite float from `minimum` (excluded if `above`) to `maximum`."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    meets_minimum = result > minimum if above else result >= minimum
    if not (math.isfinite(result) and meets_minimum and result <= maximum):
        expected = "a finite number"
        if minimum > -math.inf:
            expected += f" above {minimum:g}" if above else f" of at least {minimum:g}"
        if maximum < math.inf:
            expected += f" and at most {maximum:g}"
        raise ValueError(f"{name} must be {expected}, not {value}.")
    return result


def numbers(
    name: str, values: Iterable[Any], minimum: float = -math.inf, maximum: float = math.inf
) -> tuple[float, ...]:
    """Return `values` as finite floats, each from `minimum` to `maximum`."""
    return tuple(number(name, value, minimum, maximum) for value in values)


def integer(name: str, value: Any, minimum: float = -math.inf) -> int:
    """Return `value` as an int of at least `minimum`. A whole float, such as 3.0, is accepted."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole:
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Only Python's and NumPy's booleans are accepted."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return the one of `choices` that `value` spells, in any letter case."""
    choices = list(choices)
    if not isinstance(value, str) or value.strip().lower() not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{hint(value, choices)}")
    return value.strip().lower()


def hint(word: Any, choices: Iterable[str]) -> str:
    """Return a "Did you mean" sentence for the choice most like `word`, or "" if none is close."""
    matches = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if is_sequence(value) else (value,)


def to_json(value: Any) -> Any:
    """Return `value` with a dictionary for each named tuple, and a list for each other tuple."""
    if hasattr(value, "_asdict"):
        return {name: to_json(item) for name, item in value._asdict().items()}
    return list(map(to_json, value)) if isinstance(value, tuple) else value


def import_optional(module: str, extra: str) -> Any:
    """Import and return `module`, or raise an error that names the `extra` to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"This needs {module}. Install napari-gcd with its extra '{extra}': "
            f'pip install "napari-gcd[{extra}]"'
        ) from None
