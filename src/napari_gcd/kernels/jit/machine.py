"""LLVM, and the cache of machine code on disk. Only one thread may be in here at a time.

The settings have numba's names, which napari's users know and may have set already.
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
_SOURCES = "kernels/jit/*.py", "kernels/cpu/**/*.py", "model/*.py"
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
_DIGEST = hashlib.sha256().digest_size
# Packs are as wide as they are written, and no loop is turned into a call to the C library.
_ATTRIBUTES = 'nounwind "no-builtins" "min-legal-vector-width"="512" "prefer-vector-width"="512"'


def loaded(name: str) -> Callable[[bytes], None] | None:
    """The function of that name, if it has been compiled before."""
    symbol = _symbol(name)
    if address := _engine().get_function_address(symbol):
        return _FUNCTION(address)
    for folder in _folders():
        with contextlib.suppress(OSError):
            stored = (folder / symbol).read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return _linked(symbol, stored[_DIGEST:])
    return None


def built(name: str, body: str, declarations: str) -> Callable[[bytes], None]:
    """Compile the function with this `body`, whose one argument is the address ``%words``."""
    symbol, target = _symbol(name), _target()
    text = f"define void @{symbol}(ptr %words) {_ATTRIBUTES} {{\n{body}\n}}\n{declarations}"
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    code = target.emit_object(module)
    _keep(symbol, hashlib.sha256(code).digest() + code)
    return _linked(symbol, code)


def _linked(symbol: str, code: bytes) -> Callable[[bytes], None]:
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return _FUNCTION(engine.get_function_address(symbol))


def _keep(symbol: str, content: bytes) -> None:
    """Store it in the first folder that takes it. With none, each process compiles anew."""
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, symbol).write_bytes(content)
                Path(scratch, symbol).replace(folder / symbol)
            return


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "napari-gcd")]
    user_cache = platformdirs.user_cache_path("napari-gcd", appauthor=False, opinion=False)
    return [_PACKAGE / "__pycache__" / "kernels", user_cache]


def _symbol(name: str) -> str:
    return "k" + hashlib.sha256(_fingerprint() + name.encode()).hexdigest()[:32]


@functools.cache
def _fingerprint() -> bytes:
    """All that machine code depends on, but for its kernel and the form of its arguments."""
    paths = sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern))
    tools = repr((llvmlite.__version__, llvm.get_process_triple(), _processor())).encode()
    return hashlib.sha256(tools + b"".join(path.read_bytes() for path in paths)).digest()


@functools.cache
def _processor() -> tuple[str, str]:
    """Its name and its features. A name that is given brings its own features."""
    name, features = os.environ.get("NUMBA_CPU_NAME"), ""
    if not name:
        with contextlib.suppress(RuntimeError):  # not every system tells
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), os.environ.get("NUMBA_CPU_FEATURES", features)


def _new_target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    family = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if family.name.startswith("x86") else "default"
    return family.create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


_target = functools.cache(_new_target)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_target())
