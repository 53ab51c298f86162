"""CuPy's RawModule for the host: g++ compiles the CUDA source, and each launch is checked."""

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

from cuda_host.arrays import FakeGpu, ndarray

_SHIM = Path(__file__).with_name("shim.h").read_text()
_CACHE_FOLDER = Path(__file__).with_name("__pycache__")
"""Shared by the test workers, so that each library is compiled only once."""
_TYPES = {"f": np.float32, "d": np.float64, "i": np.int32, "q": np.int64}
_CANARY = 123456789
"""The value in the guard zones around each array. It is large and finite, because NaN would pass
for a missing pixel, and so hide a stray read."""
_rng = np.random.default_rng(0)
_FAULTS = {
    1: "some threads of a block ended while others waited at a barrier",
    2: "a block wrote past the shared memory that it was given",
}
_launch_lock = threading.Lock()
compiled = set()
"""Every (code, options) that was asked for."""


@functools.cache
def _compile(code, options, logging):
    """Compile CUDA `code` for the host and load it. With `logging`, it logs memory accesses."""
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
    command += ["-O1"] * (logging or "__shared__ float" in code)  # too slow to run otherwise
    command += ["-fsanitize=thread"] * logging
    code = re.sub(r"extern __shared__ real (\w+)\[\]", r"real *\1 = (real *)dynamic_shared", code)
    text = f"{_SHIM}\n{code}\n{exports}"
    path = _CACHE_FOLDER / f"{hashlib.sha1(repr((text, command)).encode()).hexdigest()}.so"
    if not path.exists():
        _CACHE_FOLDER.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=_CACHE_FOLDER) as scratch:
            for step in (
                [*command, "-xc++", "-", "-o", "k.o"],
                ["g++", "-shared", "k.o", "-o", "k.so"],
            ):
                process = subprocess.run(
                    step, input=text, text=True, capture_output=True, cwd=scratch
                )
                assert process.returncode == 0, process.stderr
            Path(scratch, "k.so").replace(path)
    return ctypes.CDLL(str(path))


class RawModule:
    def __init__(self, *, code, options):
        assert isinstance(options, tuple)
        compiled.add((code, options))
        self._library = _compile(code, options, FakeGpu.traffic is not None)
        self._kernels_with_barriers = re.findall(
            r"(?s)\nKERNEL (\w+)[^{]*\{\s*(?:extern )?__shared__", code
        )

    def get_function(self, name):
        describe = getattr(self._library, f"signature_of_{name}")
        describe.restype = ctypes.c_char_p
        return functools.partial(
            _launch, self._library, name, describe().decode(), name in self._kernels_with_barriers
        )


def _launch(library, name, type_codes, has_barriers, grid, thread_block, arguments, shared_mem=0):
    """Check a launch's sizes and arguments, and run it on copies of its arrays with guard zones.

    `type_codes` has a letter for each of the kernel's parameters: a capital for a pointer.
    """
    FakeGpu.launches.append((name, FakeGpu.current()))
    if shared_mem > 48 * 1024:
        raise ValueError(f"{shared_mem} bytes of shared memory are past the limits")
    for sizes, limits in ((grid, (2**31 - 1, 65535, 65535)), (thread_block, (1024, 1024, 64))):
        if not all(
            type(n) is int and 0 < n <= limit for n, limit in zip(sizes, limits, strict=True)
        ):
            raise ValueError(f"{sizes} is past the limits {limits}")
    if math.prod(thread_block) > 256:
        raise ValueError(f"the block {thread_block} is past the kernel's launch bounds")
    if len(arguments) != len(type_codes):
        raise TypeError(f"{len(arguments)} arguments for {len(type_codes)} parameters")

    guarded, argument_values = {}, []
    for n, (type_code, argument) in enumerate(zip(type_codes, arguments, strict=True)):
        expected_type = _TYPES[type_code.lower()]
        if type_code.islower():
            if type(argument) is not expected_type:
                raise TypeError(
                    f"argument {n} is {type(argument)}, and the kernel reads {expected_type}"
                )
            argument_values.append(np.array(argument))
            continue
        if not isinstance(argument, ndarray):
            raise TypeError(f"argument {n} is not a device array")
        if argument.dtype != expected_type or not argument.flags.c_contiguous:
            raise TypeError(f"argument {n} is not a contiguous array of {expected_type}")
        host = argument.host
        key = host.ctypes.data, host.size
        if key not in guarded:
            assert not any(np.may_share_memory(host, other) for other, *_ in guarded.values())
            guard_size = host.size + 64
            buffer = np.full(2 * guard_size + host.size, _CANARY, expected_type)
            buffer[guard_size:-guard_size] = host.ravel()
            guarded[key] = host, buffer, guard_size
        _, buffer, guard_size = guarded[key]
        argument_values.append(np.array(buffer[guard_size:].ctypes.data, np.uintp))

    pointers = np.array([value.ctypes.data for value in argument_values], np.uintp)
    sizes, order = (
        np.array([grid, thread_block], np.uint32),
        _rng.permutation(math.prod(grid if has_barriers else grid + thread_block)),
    )
    addresses = (ctypes.c_void_p(array.ctypes.data) for array in (pointers, sizes, order))
    run = functools.partial(
        getattr(library, f"run_{name}"), *addresses, ctypes.c_longlong(len(order))
    )
    with _launch_lock, _count_traffic(library, [buffer for _, buffer, _ in guarded.values()]):
        if fault := run(has_barriers, shared_mem):
            raise RuntimeError(_FAULTS.get(fault))
    for host, buffer, guard_size in guarded.values():
        canary = buffer.dtype.type(_CANARY)
        if not ((buffer[:guard_size] == canary).all() and (buffer[-guard_size:] == canary).all()):
            raise IndexError("a kernel wrote past the end of an array")
        host[...] = buffer[guard_size:-guard_size].reshape(host.shape)


@contextlib.contextmanager
def _count_traffic(library, buffers):
    """Add to `FakeGpu.traffic` the bytes of float32 `buffers` that are read and written.

    Each element counts once for each thread block that reads it, and once for each that writes it,
    as if a cache served the repeats.
    """
    if FakeGpu.traffic is None:
        yield
        return
    log, count = np.empty(2**24, np.uint64), ctypes.c_ulonglong.in_dll(library, "logged")
    ctypes.c_void_p.in_dll(library, "accesses").value, count.value = log.ctypes.data, 0
    yield
    log = log[: count.value]
    for thread_block_accesses in np.split(log, np.flatnonzero(log == 0)):
        addresses = np.unique(thread_block_accesses) // 16
        for start, size in ((buffer.ctypes.data, buffer.nbytes) for buffer in buffers):
            FakeGpu.traffic += 4 * np.count_nonzero(
                (addresses >= start) & (addresses < start + size)
            )
