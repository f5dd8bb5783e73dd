"""The few loops that NumPy cannot express, in C. kernels.h declares them.

They are compiled at first use, by the compiler that DOLFINx needs for its forms, and cached beside those. cffi's
wrappers are compiled with them, so that no later start parses any C.
"""

import hashlib
import importlib.util
import io
import platform
import subprocess
import sysconfig
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from types import ModuleType

import cffi
import numpy as np
from mpi4py import MPI

from hypercircle.runtime.library_cache import c_compiler, compiled_folder, default_cache
from hypercircle.runtime.parallel import root_first

DECLARATIONS = Path(__file__).with_name("kernels.h")
SOURCES = sorted(Path(__file__).parent.glob("*.[ch]"))
# Vectors pass only between inlined functions, so the warning about their calling convention does not apply.
FLAGS = [
    "-Wno-psabi",
    "-std=c11",
    "-O3",
    "-fno-math-errno",
    "-fno-strict-aliasing",
    "-ffp-contract=fast",
    "-shared",
    "-fPIC",
]
LIBRARIES = ["-lm", "-pthread"]
_MODULE = "hypercircle_kernels"
_FILE = "kernels.so"
_ARRAY_TYPES: dict[np.dtype, str] = {
    np.dtype(np.float64): "double[]",
    np.dtype(np.float32): "float[]",
    np.dtype(np.int64): "int64_t[]",
    np.dtype(np.int32): "int32_t[]",
    np.dtype(np.int16): "int16_t[]",
    np.dtype(np.uint8): "uint8_t[]",
    np.dtype(np.bool_): "uint8_t[]",
}

Struct = tuple[int | np.ndarray, ...]
Argument = int | float | np.ndarray | Struct


def call(name: str, *arguments: Argument) -> None:
    """Call a kernel. An array passes as a pointer to its entries, and a tuple as a pointer to a struct of its members.

    cffi refuses a type that differs from the declaration, and an array that is not contiguous.
    """
    kernels = library().lib
    status = getattr(kernels, name)(*map(_to_c, arguments))
    if status == kernels.TOO_LARGE:
        raise MemoryError(f"{name} has no room for so large an element")
    if status:
        raise MemoryError(f"{name} ran out of memory")


def prepare(comm: MPI.Intracomm) -> None:
    """Let rank 0 compile the kernels, if need be, before the others look for them. Collective."""
    root_first(comm, library)


@cache
def library() -> ModuleType:
    """cffi's module, with the kernels in its `lib`."""
    settings = FLAGS, platform.machine(), sysconfig.get_config_var("SOABI"), cffi.__version__
    text = b"".join(source.read_bytes() for source in SOURCES) + repr(settings).encode()
    folder = compiled_folder(default_cache(), f"kernels_{hashlib.sha256(text).hexdigest()[:16]}", _compile_in)
    return _load(folder / _FILE)


def _compile_in(scratch: Path) -> None:
    wrappers = scratch / "wrappers.c"
    _write_wrappers(wrappers)
    sources = [wrappers, *(source for source in SOURCES if source.suffix == ".c")]
    includes = [f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")]
    # A signal to stop the run reaches the compiler too, and must not make it fail. So cffi does not run it.
    shielded = ["sh", "-c", 'trap "" USR1 TERM INT; exec "$@"', "sh", *c_compiler()]
    subprocess.run([*shielded, *FLAGS, *includes, *sources, "-o", scratch / _FILE, *LIBRARIES], check=True)


def _write_wrappers(path: Path) -> None:
    declarations = DECLARATIONS.read_text()
    builder = cffi.FFI()
    builder.cdef(declarations)
    builder.set_source(_MODULE, declarations)
    with redirect_stdout(io.StringIO()):  # where cffi announces the file
        builder.emit_c_code(str(path))


def _load(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(_MODULE, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _to_c(argument: Argument) -> object:
    if isinstance(argument, tuple):
        return [tuple(map(_to_c, argument))]  # cffi makes a pointer from a list
    if isinstance(argument, np.ndarray):
        return library().ffi.from_buffer(_array_type(argument.dtype), argument)
    return argument


def _array_type(dtype: np.dtype) -> str:
    if dtype.names:  # the only records are the steps of a tape
        return "Step[]"
    if dtype not in _ARRAY_TYPES:
        raise TypeError(f"No kernel takes an array of {dtype}")
    return _ARRAY_TYPES[dtype]
