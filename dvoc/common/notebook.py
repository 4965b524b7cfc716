"""HTML for a notebook's cell. All text is escaped, and long tables and lists are cut."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import islice

MOST_ROWS = 40
_MOST_CHARACTERS = 500
_LEFT = 'style="text-align: left"'

Row = Mapping[str, object]


def cell(title: str, summary: str, *blocks: str) -> str:
    """The classes keep Jupyter from reading text between dollar signs as TeX."""
    head = f"<p><b>{_text(title)}</b>: {_text(summary)}</p>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{head}{"".join(blocks)}</div>'


def paragraph(text: str | None) -> str:
    return f"<p>{_text(text)}</p>" if text else ""


def bullets(texts: Sequence[str]) -> str:
    items = "".join(f"<li>{_text(text)}</li>" for text in texts[:MOST_ROWS])
    return f"<ul>{items}</ul>{_rest(len(texts))}" if texts else ""


def table(rows: Iterable[Row], count: int) -> str:
    """With a column for each key that some row has. Only the rows that are shown are read."""
    shown = list(islice(rows, MOST_ROWS))
    keys = list(dict.fromkeys(key for row in shown for key in row))
    lines = [_line("td", [row.get(key) for key in keys]) for row in shown]
    body = f"<thead>{_line('th', keys)}</thead><tbody>{''.join(lines)}</tbody>"
    return f'<div style="overflow-x: auto"><table>{body}</table></div>{_rest(count)}'


def folded(title: str, block: str) -> str:
    return f"<details><summary>{_text(title)}</summary>{block}</details>"


def _line(tag: str, values: Iterable[object]) -> str:
    return f"<tr>{''.join(f'<{tag} {_LEFT}>{_text(x)}</{tag}>' for x in values)}</tr>"


def _rest(count: int) -> str:
    return paragraph(f"and {count - MOST_ROWS:,} more") if count > MOST_ROWS else ""


def _text(value: object) -> str:
    text = _plain(value)
    if len(text) > _MOST_CHARACTERS:
        text = text[:_MOST_CHARACTERS] + "…"
    return escape(text)


def _plain(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return f"{value:z.6g}"
        case dict():
            return ", ".join(f"{key} = {_plain(x)}" for key, x in value.items())
        case tuple() | list():
            return "; ".join(map(_plain, value))
    return str(value)
