"""RawModule for the host: g++ compiles the text, and each launch is checked."""

import contextlib
import ctypes
import functools
import hashlib
import math
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np

from cuda_host.arrays import Card, ndarray

_SHIM = Path(__file__).with_name("shim.h").read_text()
_FOLDER = Path(__file__).with_name("__pycache__")  # shared, so that no two workers compile the same
_TYPES = {"f": np.float32, "d": np.float64, "i": np.int32, "q": np.int64}
_CANARY = 123456789
"""A large, finite value. NaN would pass for a missing pixel, and so hide a stray read."""
_order = np.random.default_rng(0)
_FAULTS = {
    1: "some threads of a block ended while others waited at a barrier",
    2: "a block wrote past the shared memory that it was given",
}
_one_at_a_time = threading.Lock()
compiled = set()
"""Every (code, options) that was asked for."""


@functools.cache
def _library(code, options, logging):
    assert code.isascii() and "#include" not in code
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)", code, re.M))
    command = [
        "g++",
        "-c",
        "-fPIC",
        "-Wall",
        "-Werror",
        "-Wno-unknown-pragmas",
        "-Wno-dangling-pointer",
        *options,
    ]
    command += ["-O1"] * (logging or "__shared__ float" in code)  # or these take too long
    command += ["-fsanitize=thread"] * logging
    code = re.sub(r"extern __shared__ real (\w+)\[\]", r"real *\1 = (real *)dynamic_shared", code)
    text = f"{_SHIM}\n{code}\n{exports}"
    path = _FOLDER / f"{hashlib.sha1(repr((text, command)).encode()).hexdigest()}.so"
    if not path.exists():
        _FOLDER.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_FOLDER) as scratch:
            for step in (
                [*command, "-xc++", "-", "-o", "k.o"],
                ["g++", "-shared", "k.o", "-o", "k.so"],
            ):
                done = subprocess.run(step, input=text, text=True, capture_output=True, cwd=scratch)
                assert done.returncode == 0, done.stderr
            Path(scratch, "k.so").replace(path)
    return ctypes.CDLL(str(path))


class RawModule:
    def __init__(self, *, code, options):
        assert isinstance(options, tuple)
        compiled.add((code, options))
        self._library = _library(code, options, Card.traffic is not None)
        self._shared = re.findall(r"(?s)\nKERNEL (\w+)[^{]*\{\s*(?:extern )?__shared__", code)

    def get_function(self, name):
        describe = getattr(self._library, f"signature_of_{name}")
        describe.restype = ctypes.c_char_p
        return functools.partial(
            _launch, self._library, name, describe().decode(), name in self._shared
        )


def _launch(library, name, letters, barriers, grid, block, arguments, shared_mem=0):
    Card.launches.append((name, Card.current()))
    if shared_mem > 48 * 1024:
        raise ValueError(f"{shared_mem} bytes of shared memory are past the limits")
    for sizes, limits in ((grid, (2**31 - 1, 65535, 65535)), (block, (1024, 1024, 64))):
        if not all(type(n) is int and 0 < n <= most for n, most in zip(sizes, limits, strict=True)):
            raise ValueError(f"{sizes} is past the limits {limits}")
    if math.prod(block) > 256:
        raise ValueError(f"the block {block} is past the kernel's launch bounds")
    if len(arguments) != len(letters):
        raise TypeError(f"{len(arguments)} arguments for {len(letters)} parameters")

    guarded, cells = {}, []
    for n, (letter, argument) in enumerate(zip(letters, arguments, strict=True)):
        wanted = _TYPES[letter.lower()]
        if letter.islower():
            if type(argument) is not wanted:
                raise TypeError(f"argument {n} is {type(argument)}, and the kernel reads {wanted}")
            cells.append(np.array(argument))
            continue
        if not isinstance(argument, ndarray):
            raise TypeError(f"argument {n} is not a device array")
        if argument.dtype != wanted or not argument.flags.c_contiguous:
            raise TypeError(f"argument {n} is not a contiguous array of {wanted}")
        host = argument.host
        key = host.ctypes.data, host.size
        if key not in guarded:
            assert not any(np.may_share_memory(host, other) for other, *_ in guarded.values())
            fence = host.size + 64
            buffer = np.full(2 * fence + host.size, _CANARY, wanted)
            buffer[fence:-fence] = host.ravel()
            guarded[key] = host, buffer, fence
        _, buffer, fence = guarded[key]
        cells.append(np.array(buffer[fence:].ctypes.data, np.uintp))

    pointers = np.array([cell.ctypes.data for cell in cells], np.uintp)
    sizes, order = (
        np.array([grid, block], np.uint32),
        _order.permutation(math.prod(grid if barriers else grid + block)),
    )
    addresses = (ctypes.c_void_p(array.ctypes.data) for array in (pointers, sizes, order))
    run = functools.partial(
        getattr(library, f"run_{name}"), *addresses, ctypes.c_longlong(len(order))
    )
    with _one_at_a_time, _counting(library, [buffer for _, buffer, _ in guarded.values()]):
        if fault := run(barriers, shared_mem):
            raise RuntimeError(_FAULTS.get(fault))
    for host, buffer, fence in guarded.values():
        canary = buffer.dtype.type(_CANARY)
        if not ((buffer[:fence] == canary).all() and (buffer[-fence:] == canary).all()):
            raise IndexError("a kernel wrote past the end of an array")
        host[...] = buffer[fence:-fence].reshape(host.shape)


@contextlib.contextmanager
def _counting(library, buffers):
    """Add to `Card.traffic` the float32s of `buffers` that each block reads, and that it writes.
    A block that comes back to one is taken to find it in its own cache."""
    if Card.traffic is None:
        yield
        return
    log, count = np.empty(2**24, np.uint64), ctypes.c_ulonglong.in_dll(library, "logged")
    ctypes.c_void_p.in_dll(library, "accesses").value, count.value = log.ctypes.data, 0
    yield
    log = log[: count.value]
    for block in np.split(log, np.flatnonzero(log == 0)):
        addresses = np.unique(block) // 16
        for start, size in ((buffer.ctypes.data, buffer.nbytes) for buffer in buffers):
            Card.traffic += 4 * np.count_nonzero((addresses >= start) & (addresses < start + size))
