"""RawModule for the host: g++ compiles the text, and each launch is checked."""

import ctypes
import functools
import hashlib
import math
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from cuda_host.arrays import ndarray

_SHIM = Path(__file__).with_name("shim.h").read_text()
_FOLDER = tempfile.TemporaryDirectory(prefix="cuda-host-")
_TYPES = {"f": np.float32, "d": np.float64, "i": np.int32, "q": np.int64}
_CANARY = 123456789
"""A large, finite value. NaN would pass for a missing pixel, and so hide a stray read."""
_order = np.random.default_rng(0)
compiled = set()
"""Every (code, options) that was asked for."""


@functools.cache
def _library(code, options):
    assert code.isascii() and "#include" not in code
    plain = re.sub(r"(?s)#if !DIAGONALS.*?#endif", "", code) if "-DDIAGONALS=1" in options else code
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"^KERNEL (\w+)", plain, re.M))
    path = Path(_FOLDER.name, hashlib.sha1(repr((code, options)).encode()).hexdigest() + ".so")
    command = ["g++", "-shared", "-fPIC", "-Wall", "-Werror", "-Wno-unknown-pragmas", *options]
    command += ["-O1"] * ("__shared__" in code)  # unoptimised, such a kernel takes too long
    text = f"{_SHIM}\n{code}\n{exports}"
    done = subprocess.run(
        [*command, "-xc++", "-", "-o", path], input=text, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return ctypes.CDLL(str(path))


class RawModule:
    def __init__(self, *, code, options):
        assert isinstance(options, tuple)
        compiled.add((code, options))
        self._library = _library(code, options)
        self._shared = re.findall(r"(?s)\nKERNEL (\w+)[^{]*\{\s*__shared__", code)

    def get_function(self, name):
        describe = getattr(self._library, f"signature_of_{name}")
        describe.restype = ctypes.c_char_p
        return functools.partial(
            _launch,
            getattr(self._library, f"run_{name}"),
            describe().decode(),
            name in self._shared,
        )


def _launch(run, letters, barriers, grid, block, arguments):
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
    if not run(*addresses, ctypes.c_longlong(len(order)), barriers):
        raise RuntimeError("some threads of a block ended while others waited at a barrier")
    for host, buffer, fence in guarded.values():
        canary = buffer.dtype.type(_CANARY)
        if not ((buffer[:fence] == canary).all() and (buffer[-fence:] == canary).all()):
            raise IndexError("a kernel wrote past the end of an array")
        host[...] = buffer[fence:-fence].reshape(host.shape)
