"""From the bytes of a case file to TOML tables, with advice on what people mistype."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from hypercircle.mesh.readers.reading import SUFFIXES
from hypercircle.runtime.decoding import decode
from hypercircle.runtime.errors import InputError, suggest

MAX_BYTES = 1_000_000

# A string that is left open runs to the end of its line or of the file, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|\'[^\'\n]*\'?|#[^\n]*', re.DOTALL
)
_ADVICE = (
    (r"^```", "Remove the lines with backticks, which were copied from a page."),
    (r"[“”„‘’«»]", 'Use straight quotes, as in "text".'),
    (r"=\s*[-+]?\d+,\d", "A number takes no decimal comma or thousands comma: write 0.3 and 2_000_000."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A decimal point needs a digit on both sides: write 0.5 and 2.0."),
    (r";", "Separate the entries of a list with commas, and start a comment with #."),
    (r"=\s*\(", 'Put a list in square brackets, and a formula in quotes, as in [0, "2*x"].'),
    (r"^\s*\w+\s*:", "Write key = value."),
    (r"=\s*$", "Give the key a value, or remove the line."),
    (r"=.*[A-Za-df-z*/^%]", 'Put names and formulas in quotes, as in "2*x", and leave out units.'),
)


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


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of the text."""
    bare = _STRING_OR_COMMENT.sub(_blank, text)
    # Text pasted from a web page is indented with spaces that TOML does not know.
    text = "".join(" " if outside == "\xa0" else letter for letter, outside in zip(text, bare, strict=True))
    too_deep = InputError("Its keys or lists are nested too deeply. No case needs more than a matrix in a table.")
    if re.search(r"(?:\.[^.,=\n]*+){20}", bare):  # tomllib needs quadratic time for a long dotted key
        raise too_deep
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text, bare)) from None
    except ValueError:
        raise InputError("It holds an integer with thousands of digits. Write a number below 1e308.") from None
    _refuse_ambiguous_numbers(bare)
    return tables


def _blank(match: re.Match[str]) -> str:
    """Hide a string or a comment, and keep every other character in its place."""
    return re.sub(r"[^\n]", " " if match.group().startswith("#") else '"', match.group())


def _explain(message: str, text: str, bare: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip().count("\n") + 1
    line, bare_line = (each.split("\n")[number - 1].strip()[:200] for each in (text, bare))
    if cause.startswith("Cannot"):
        advice = "Give each key and [table] once. A table that repeats takes double brackets, as in [[boundary]]."
    elif "\\" in line:
        advice = "Write a path with forward slashes."
    else:
        fitting = (advice for pattern, advice in _ADVICE if re.search(pattern, bare_line))
        advice = next(fitting, "Check the brackets, commas and quotes up to there.")
    return f"Line {number} is not valid TOML ({cause[:100]}): {line[:80]}\n{advice}"


def _refuse_ambiguous_numbers(bare: str) -> None:
    """Valid TOML that its writer may have meant otherwise. Mostly a decimal comma spoils a list's length anyway."""
    for value in re.findall(
        r"(?i)\b(?:box|f|value|flux|direction|u|conductivity|force|torque|at|gravity|axis|axes|spring|young|poisson|shear|stiffness|expansion)\s*=\s*(\[[^=]*)",
        bare,
    ):
        for entries in re.findall(r"\[([^][]*)\]", value):
            pairs = re.findall(r"(?<![\w.])(?=(\d+,\d+)(?![\d.]))", entries)
            if set(pairs) - {"0,0"} and re.search(r",\s+\S", entries):
                raise InputError(
                    f"The list [{entries[:60]}] may hold a decimal comma. "
                    "Write 0.5 for 0,5, and put a space after each comma between entries."
                )
    if found := re.search(r"(?i)\bmax_dofs\s*=\s*(\d+)\.000\b", bare):
        raise InputError(f"max_dofs = {found[1]}.000 has two readings. Write {found[1]} or {found[1]}_000.")
