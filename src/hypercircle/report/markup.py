"""Pieces of HTML. All plain text goes through `escape` here."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple


class Marked(NamedTuple):
    """A table's cell that stands out, by a class of the style sheet."""

    text: str
    style: str


def table(heads: Sequence[str], rows: Iterable[Iterable[Any]], kind: str) -> str:
    """The `heads` stand in a group of their own, which a printer repeats on each page."""
    head = "".join(f"<th>{escape(text)}</th>" for text in heads)
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>\n" for row in rows)
    return f'<table class="{kind}">\n' + f"<thead><tr>{head}</tr></thead>\n" * bool(heads) + f"{body}</table>"


def table_of_columns(columns: Mapping[str, Sequence[Any]], kind: str) -> str:
    """Without the columns that are empty."""
    filled = {head: cells for head, cells in columns.items() if any(cells)}
    return table(list(filled), zip(*filled.values(), strict=True), kind) if filled else ""


def section(heading: str, parts: Iterable[str]) -> str:
    """The `parts` are HTML."""
    return f"<section><h2>{escape(heading)}</h2>\n" + "\n".join(parts) + "\n</section>"


def aside(*sentences: str) -> str:
    return f'<p class="aside">{escape(" ".join(filter(None, sentences)))}</p>'


def note(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'


def _cell(content: Any) -> str:
    if isinstance(content, Marked):
        return f'<td class="{content.style}">{escape(content.text)}</td>'
    return f"<td>{escape(str(content))}</td>"
