"""From the text of a case to TOML tables, with advice on what people mistype.

tomllib does the parsing. It keeps neither spaces nor the spelling of a key's numbers, and does not say what a wrong
line may have meant. Only for those is the text searched, and only its `code`: what is outside strings and comments.
"""

import re
import tomllib
from typing import Any

from hypercircle.runtime.errors import InputError

# A string that is left open runs to the end of its line or of the file, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|\'\'\'.*?(?:\'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|\'[^\'\n]*\'?|#[^\n]*', re.DOTALL
)
_LONG_DOTTED_KEY = re.compile(r"(?:\.[^.,=\n]*+){20}")
_LIST_OF_REALS = re.compile(
    r"\b(?:box|f|value|flux|direction|u|conductivity|force|torque|at|gravity|axis|axes|spring|young|poisson|shear"
    r"|stiffness|expansion)\s*=\s*(\[[^=]*)",
    re.IGNORECASE,
)
_NO_BREAK_SPACE = "\xa0"
_TOO_DEEP = "Its keys or lists are nested too deeply. No case needs more than a matrix in a table."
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


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of the text."""
    code = _STRING_OR_COMMENT.sub(_blank, text)
    if _LONG_DOTTED_KEY.search(code):  # for which tomllib needs quadratic time
        raise InputError(_TOO_DEEP)
    text = _with_plain_spaces(text, code)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(_explain(str(error), text, code)) from None
    except ValueError:
        raise InputError("It holds an integer with thousands of digits. Write a number below 1e308.") from None
    _refuse_decimal_commas(code)
    _refuse_thousands_point(code)
    return tables


def repeated_headings(text: str) -> list[str]:
    """The names of its [[tables]], in their order. tomllib keeps that only among those of one name."""
    code = _STRING_OR_COMMENT.sub(_blank, text)
    return [name.casefold() for name in re.findall(r"(?m)^\s*\[\[\s*(\w+)\s*\]\]", code)]


def _blank(match: re.Match[str]) -> str:
    """Hide a string or a comment, and keep every other character in its place."""
    return re.sub(r"[^\n]", " " if match.group().startswith("#") else '"', match.group())


def _with_plain_spaces(text: str, code: str) -> str:
    """Text pasted from a web page is indented with spaces that TOML does not know."""
    return "".join(" " if in_code == _NO_BREAK_SPACE else letter for letter, in_code in zip(text, code, strict=True))


def _explain(message: str, text: str, code: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip().count("\n") + 1
    line, line_of_code = (each.split("\n")[number - 1].strip()[:200] for each in (text, code))
    if cause.startswith("Cannot"):
        advice = "Give each key and [table] once. A table that repeats takes double brackets, as in [[boundary]]."
    elif "\\" in line:
        advice = "Write a path with forward slashes."
    else:
        fitting = (advice for pattern, advice in _ADVICE if re.search(pattern, line_of_code))
        advice = next(fitting, "Check the brackets, commas and quotes up to there.")
    return f"Line {number} is not valid TOML ({cause[:100]}): {line[:80]}\n{advice}"


def _refuse_decimal_commas(code: str) -> None:
    """[0, -9,81] is valid TOML, with three entries. Mostly a decimal comma spoils a list's length anyway."""
    for value in _LIST_OF_REALS.findall(code):
        for entries in re.findall(r"\[([^][]*)\]", value):
            pairs = re.findall(r"(?<![\w.])(?=(\d+,\d+)(?![\d.]))", entries)
            if set(pairs) - {"0,0"} and re.search(r",\s+\S", entries):
                raise InputError(
                    f"The list [{entries[:60]}] may hold a decimal comma. "
                    "Write 0.5 for 0,5, and put a space after each comma between entries."
                )


def _refuse_thousands_point(code: str) -> None:
    """200.000 is valid TOML, for two hundred."""
    if found := re.search(r"(?i)\bmax_dofs\s*=\s*(\d+)\.000\b", code):
        raise InputError(f"max_dofs = {found[1]}.000 has two readings. Write {found[1]} or {found[1]}_000.")
