"""Compiled libraries on a disk that many jobs share, perhaps without working locks.

Nobody claims or waits. A library is built elsewhere, and its folder appears by a rename, under a new name that holds
its checksum. So no file is ever replaced, a broken one is recognised, and jobs that race merely do the same work.
"""

import atexit
import hashlib
import os
import shlex
import shutil
import sysconfig
import tempfile
import uuid
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from hypercircle.runtime.errors import HypercircleWarning, MissingPackage

_folders: dict[Path, Path] = {}  # those that this process has checked or built


def default_cache() -> Path:
    """The folder in which DOLFINx keeps its forms."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fenics"


def c_compiler() -> list[str]:
    """The command that FFCx compiles with."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if shutil.which(command[0]) is None:
        raise MissingPackage(
            f'The C compiler "{command[0]}" was not found. Set CC to one, or run "hypercircle warm" where there is one.'
        )
    return command


def compiled_folder(cache: Path, key: str, compile_in: Callable[[Path], None]) -> Path:
    """A folder with the files that `compile_in` makes in an empty one. It is called only if the cache lacks them.

    The key must change with all that those files depend on.
    """
    copies = cache / "hypercircle" / key
    if copies not in _folders:
        _folders[copies] = _find(copies) or _build(cache, copies, compile_in)
    return _folders[copies]


class UnwritableCache(HypercircleWarning):
    """What was compiled could not be kept."""


def _find(copies: Path) -> Path | None:
    """A whole copy, if there is one. Broken ones are removed."""
    with suppress(OSError):
        for folder in sorted(copies.glob("*-*")):
            with suppress(OSError):
                if folder.name.startswith(_checksum(folder)):
                    return folder
                shutil.rmtree(folder)
    return None


def _build(cache: Path, copies: Path, compile_in: Callable[[Path], None]) -> Path:
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="hypercircle-")))
        compile_in(scratch)
        try:
            return _find(copies) or _keep(scratch, copies)
        except OSError as error:
            message = (
                f"Cannot write the cache of compiled code, {cache}: {error.strerror}. Every rank of every run "
                "must then compile for itself. Point XDG_CACHE_HOME at a folder that can be written."
            )
            warnings.warn(message, UnwritableCache, stacklevel=2)
            atexit.register(cleanup.pop_all().close)
            return scratch


def _keep(scratch: Path, copies: Path) -> Path:
    unique = uuid.uuid4().hex[:12]
    partial = copies / f"{unique}.partial"
    partial.mkdir(parents=True)
    try:
        for path in _files_in(scratch):
            with (partial / path.name).open("xb") as file:
                file.write(path.read_bytes())
                file.flush()
                os.fsync(file.fileno())
        return partial.rename(copies / f"{_checksum(scratch)}-{unique}")
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _checksum(folder: Path) -> str:
    digest = hashlib.sha256()
    for path in _files_in(folder):
        digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file())
