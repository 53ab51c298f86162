"""From a Python function to machine code, once for each form of its arguments.

Arrays, ints and floats are passed when the kernel runs, also from within tuples. Everything else
is known while it is compiled: None, a bool, a member of an enum, or a `Constexpr` value.
"""

import dataclasses
import functools
import itertools
import os
import struct
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from napari_gcd.kernels import compiling
from napari_gcd.kernels.jit import machine
from napari_gcd.kernels.jit.arrays import Buffer
from napari_gcd.kernels.jit.values import TYPES, Trace, Value, assign

_CODES = {np.dtype(code): code for code in "iqfd"}
_WORD = 8  # bytes of each address and number that a kernel is passed

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@dataclasses.dataclass(frozen=True)
class Constexpr:
    value: Any


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Compile `function` at its first call, and keep it on disk. It runs free of the GIL."""
    variants: dict[tuple[Any, ...], tuple[Callable[..., bytes], Callable[[bytes], None]]] = {}

    @functools.wraps(function)
    def run(*arguments: Any) -> None:
        words: list[Any] = []
        parts: list[Any] = []
        _flatten(arguments, words, parts)
        if (form := tuple(parts)) not in variants:
            layout = "".join("d" if isinstance(word, float) else "q" for word in words)
            name = f"{function.__module__}.{function.__qualname__}{form}"
            with _lock:
                code = machine.loaded(name) or _compiled(name, function, arguments)
            variants[form] = struct.Struct(layout).pack, code
        pack, code = variants[form]
        code(pack(*words))

    return run


def _flatten(values: tuple[Any, ...], words: list[Any], form: list[Any]) -> None:
    """Add to `words` what the kernel is passed, and to `form` what it is compiled for."""
    for value in values:
        kind = type(value)
        if kind is int or kind is float:
            words.append(value)
            form.append(kind)
        elif isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("A kernel takes contiguous arrays only.")
            words += value.ctypes.data, value.size
            form.append(_CODES[value.dtype])
        elif isinstance(value, tuple):
            form.append((kind, len(value)))
            _flatten(value, words, form)
        elif isinstance(value, np.generic):
            _flatten((value.item(),), words, form)
        else:
            form.append(value)


def _symbolic(value: Any, places: Iterator[int]) -> Any:
    """`value` as the kernel sees it. It takes the words in the order of `_flatten`."""

    def word(kind: str) -> str:
        place = assign(f"getelementptr i8, ptr %words, i64 {next(places)}")
        return assign(f"load {kind}, ptr {place}, align 1")

    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in (int, float):
        code = "q" if isinstance(value, int) else "d"
        return Value(word(TYPES[code]), code)
    if isinstance(value, np.ndarray):
        return Buffer(word("ptr"), _CODES[value.dtype], Value(word("i64"), "q"))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_symbolic(item, places) for item in value])
    return value


def _compiled(
    name: str, function: Callable[..., None], arguments: tuple[Any, ...]
) -> Callable[[bytes], None]:
    compiling.active.add(name)
    try:
        trace = Trace.current = Trace()
        function(*_symbolic(arguments, itertools.count(0, _WORD)))
        body = "\n".join([*trace.variables, *trace.lines, "ret void"])
        return machine.built(name, body, "\n".join(trace.declarations))
    finally:
        compiling.active.discard(name)
