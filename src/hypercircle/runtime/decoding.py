"""The text in a file that does not name its encoding."""

import codecs


def decode(data: bytes) -> str:
    """The text with plain line ends, whichever way an editor saved it.

    Windows editors save as UTF-16 with a mark, or in the Western code page without one. The order is fixed, since
    detectors that go by statistics, such as charset_normalizer, misread a text with only a few accents.
    """
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
