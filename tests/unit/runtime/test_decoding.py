import codecs

import pytest

from hypercircle.mesh.readers.decks import text_of
from hypercircle.runtime.decoding import decode

MARKS = {
    "utf-8": b"",
    "utf-8-sig": b"",
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "cp1252": b"",
}


@pytest.mark.parametrize("encoding", MARKS)
def test_a_short_text_with_one_or_two_accents_is_read_as_it_was_written(encoding):
    for word in ("é", "°", "€", "µ", "œ", "m²", "Böden", "côté", "Größe", "“a”"):
        for text in (word, f'on = "{word}"\n', f"*NSET, NSET={word}\n1, 2\n"):
            assert decode(MARKS[encoding] + text.encode(encoding)) == text


def test_a_comment_in_another_code_page_does_not_spoil_the_western_names():
    data = 'on = "Böden" # '.encode("cp1252") + "、".encode("shift_jis")
    assert decode(data) == 'on = "Böden" # \N{REPLACEMENT CHARACTER}A'


@pytest.mark.parametrize("encoding", MARKS)
def test_a_deck_is_read_in_each_encoding_with_plain_line_ends(tmp_path, encoding):
    path = tmp_path / "part.inp"
    path.write_bytes(MARKS[encoding] + "*NSET, NSET=Träger\r\n1\r2".encode(encoding))
    assert text_of(path) == "*NSET, NSET=Träger\n1\n2\n"
