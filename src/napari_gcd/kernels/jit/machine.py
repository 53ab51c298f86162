"""Code generation with LLVM, and the cache of machine code on disk.

Only one thread may use this module at a time. The environment variables have numba's names, which
napari's users know and may have set already.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import platformdirs

_PACKAGE = Path(__file__).parents[2]
_SOURCE_PATTERNS = "kernels/jit/*.py", "kernels/cpu/**/*.py", "model/*.py"
_KERNEL_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
_DIGEST_BYTES = hashlib.sha256().digest_size
# These stop LLVM from narrowing SIMD vectors, and from turning a loop into a call to the C library.
_IR_ATTRIBUTES = 'nounwind "no-builtins" "min-legal-vector-width"="512" "prefer-vector-width"="512"'


def load_cached(name: str) -> Callable[[bytes], None] | None:
    """Return the compiled kernel called `name`, from memory or disk, or None if there is none.

    A cache file starts with the SHA-256 digest of its code, and is ignored if the two do not match.
    """
    symbol = _symbol_for(name)
    if address := _engine().get_function_address(symbol):
        return _KERNEL_PROTOTYPE(address)
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            stored = (folder / symbol).read_bytes()
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return _link(symbol, stored[_DIGEST_BYTES:])
    return None


def compile_ir(name: str, body: str, declarations: str) -> Callable[[bytes], None]:
    """Compile, cache and return the kernel called `name`, whose LLVM instructions are `body`.

    The kernel's one argument is ``%words``, the address of its run-time data.
    """
    symbol, target = _symbol_for(name), _target()
    text = f"define void @{symbol}(ptr %words) {_IR_ATTRIBUTES} {{\n{body}\n}}\n{declarations}"
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    code = target.emit_object(module)
    _save_to_cache(symbol, hashlib.sha256(code).digest() + code)
    return _link(symbol, code)


def _link(symbol: str, code: bytes) -> Callable[[bytes], None]:
    """Load the object `code` into this process, and return its function called `symbol`."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _KERNEL_PROTOTYPE(engine.get_function_address(symbol))


def _save_to_cache(symbol: str, content: bytes) -> None:
    """Write `content` atomically to the first cache folder that is writable.

    If none is, nothing is saved, and each process compiles the kernel anew.
    """
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, symbol).write_bytes(content)
                Path(scratch, symbol).replace(folder / symbol)
            return


def _cache_folders() -> list[Path]:
    """Return the folders for cached machine code, in order of preference."""
    if cache_dir := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(cache_dir, "napari-gcd")]
    user_cache = platformdirs.user_cache_path("napari-gcd", appauthor=False, opinion=False)
    return [_PACKAGE / "__pycache__" / "kernels", user_cache]


def _symbol_for(name: str) -> str:
    """Return the hash that names a kernel's machine code, both in LLVM and on disk."""
    return "k" + hashlib.sha256(_fingerprint() + name.encode()).hexdigest()[:32]


@functools.cache
def _fingerprint() -> bytes:
    """Return a hash of the sources, llvmlite's version and the CPU.

    Apart from the kernel's name and signature, machine code depends on nothing else.
    """
    paths = sorted(path for pattern in _SOURCE_PATTERNS for path in _PACKAGE.glob(pattern))
    toolchain = repr((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode()
    return hashlib.sha256(toolchain + b"".join(path.read_bytes() for path in paths)).digest()


@functools.cache
def _processor() -> tuple[str, str]:
    """Return the name and the features of the CPU to compile for.

    If NUMBA_CPU_NAME is set, the host's features are left out, as the name implies a set of them.
    """
    name, features = os.environ.get("NUMBA_CPU_NAME"), ""
    if not name:
        with contextlib.suppress(RuntimeError):  # some systems do not report the features
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), os.environ.get("NUMBA_CPU_FEATURES", features)


def _new_target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    architecture = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if architecture.name.startswith("x86") else "default"
    return architecture.create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


_target = functools.cache(_new_target)


@functools.cache
def _engine() -> Any:
    """Return the process's execution engine, which holds all the machine code loaded so far."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_target())
