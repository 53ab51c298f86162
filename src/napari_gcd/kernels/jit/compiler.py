"""Compilation of a Python function to machine code, once for each signature of its arguments.

Arrays, ints and floats, also within tuples, are passed at run time as a sequence of 64-bit words.
Only their types are in the signature. Any other argument is a compile-time constant, whose value is
in the signature: None, a bool, a member of an enum, or a `Constexpr`.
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

_TYPE_CODES = {np.dtype(code): code for code in "iqfd"}
_WORD_BYTES = 8  # the size of every address and number that is passed to a kernel

_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@dataclasses.dataclass(frozen=True)
class Constexpr:
    """A wrapper that makes a hashable argument of a kernel a compile-time constant."""

    value: Any


def kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Decorate `function` so that it is compiled at its first call with each signature.

    The machine code is cached on disk, and runs without the global interpreter lock (GIL).
    """
    variants: dict[tuple[Any, ...], tuple[Callable[..., bytes], Callable[[bytes], None]]] = {}

    @functools.wraps(function)
    def run(*arguments: Any) -> None:
        words: list[Any] = []
        signature_items: list[Any] = []
        _flatten(arguments, words, signature_items)
        if (signature := tuple(signature_items)) not in variants:
            layout = "".join("d" if isinstance(word, float) else "q" for word in words)
            name = f"{function.__module__}.{function.__qualname__}{signature}"
            with _lock:
                machine_code = machine.load_cached(name) or _trace_and_compile(
                    name, function, arguments
                )
            variants[signature] = struct.Struct(layout).pack, machine_code
        pack_words, machine_code = variants[signature]
        machine_code(pack_words(*words))

    return run


def _flatten(values: tuple[Any, ...], words: list[Any], signature: list[Any]) -> None:
    """Append the run-time data of `values` to `words`, and the rest to `signature`."""
    for value in values:
        kind = type(value)
        if kind is int or kind is float:
            words.append(value)
            signature.append(kind)
        elif isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError("A kernel takes contiguous arrays only.")
            words += value.ctypes.data, value.size
            signature.append(_TYPE_CODES[value.dtype])
        elif isinstance(value, tuple):
            signature.append((kind, len(value)))
            _flatten(value, words, signature)
        elif isinstance(value, np.generic):
            _flatten((value.item(),), words, signature)
        else:
            signature.append(value)


def _to_symbolic(value: Any, word_offsets: Iterator[int]) -> Any:
    """Return the symbolic stand-in for the argument `value`, with which the kernel is traced.

    The words are loaded from the byte offsets `word_offsets`, in the order that `_flatten` gives
    them.
    """

    def load_word(llvm_type: str) -> str:
        address = assign(f"getelementptr i8, ptr %words, i64 {next(word_offsets)}")
        return assign(f"load {llvm_type}, ptr {address}, align 1")

    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in (int, float):
        code = "q" if isinstance(value, int) else "d"
        return Value(load_word(TYPES[code]), code)
    if isinstance(value, np.ndarray):
        return Buffer(load_word("ptr"), _TYPE_CODES[value.dtype], Value(load_word("i64"), "q"))
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)([_to_symbolic(item, word_offsets) for item in value])
    return value


def _trace_and_compile(
    name: str, function: Callable[..., None], arguments: tuple[Any, ...]
) -> Callable[[bytes], None]:
    compiling.active.add(name)
    try:
        trace = Trace.current = Trace()
        function(*_to_symbolic(arguments, itertools.count(0, _WORD_BYTES)))
        body = "\n".join([*trace.variables, *trace.lines, "ret void"])
        return machine.compile_ir(name, body, "\n".join(trace.declarations))
    finally:
        compiling.active.discard(name)
