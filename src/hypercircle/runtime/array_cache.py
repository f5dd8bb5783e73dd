"""Tables that take long to compute, kept beside the compiled code."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path

import basix
import numpy as np

from hypercircle.runtime.library_cache import compiled_folder, default_cache

PACKAGE = Path(__file__).parent.parent
# The code that such tables come from.
SOURCES = ("fem/**/*.py", "mesh/simplex.py", "mesh/topology.py")
FILE = "arrays.npz"


def kept_arrays(name: str, compute: Callable[[], list[np.ndarray]]) -> list[np.ndarray]:
    """What `compute` gives. It is called only if the cache lacks the arrays of this `name`. It is not collective."""

    def save(folder: Path) -> None:
        np.savez(folder / FILE, *compute())

    with np.load(compiled_folder(default_cache(), f"{name}-{_version()}", save) / FILE) as arrays:
        return list(arrays.values())


@cache
def _version() -> str:
    sources = sorted(path for pattern in SOURCES for path in PACKAGE.glob(pattern))
    return hashlib.sha256(b"".join([basix.__version__.encode(), *map(Path.read_bytes, sources)])).hexdigest()[:16]
