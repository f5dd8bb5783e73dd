"""The text of a case file, with advice if the file is something else."""

import os
from pathlib import Path

from hypercircle.mesh.readers.reading import SUFFIXES
from hypercircle.runtime.decoding import decode
from hypercircle.runtime.errors import InputError, suggest

MAX_BYTES = 1_000_000


def read_text(path: Path) -> str:
    """The file's text with plain line ends, whichever way an editor saved it."""
    try:
        if not path.exists():
            beside = os.listdir(path.parent) if path.parent.is_dir() else []
            hint = suggest(path.name, [name for name in beside if name.lower().endswith(".toml")])
            remedy = hint or ' Check its name, or start one with "hypercircle new".'
            raise InputError(f"The case file {path} does not exist.{remedy}")
        if path.suffix.lower() in SUFFIXES:
            raise InputError(
                f'{path} is a mesh or a geometry. Name it in a case, which "hypercircle new" starts for you.'
            )
        if not path.is_file():
            raise InputError(f"{path} is not a file. Give a case file, such as {path / 'case.toml'}.")
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"The case file {path} cannot be read: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES:,} bytes, the limit for a case file. Give a .toml case.")
    text = decode(data)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Give a .toml case, saved as UTF-8.")
    return text
