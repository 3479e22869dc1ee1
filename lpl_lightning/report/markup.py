"""Small pieces of HTML. Whatever comes from a user's data goes through :func:`text`."""

import math
from html import escape

from lpl_lightning.terminal import Rows

_LONGEST_NAME = 120


def text(content: str) -> str:
    """Escape it, and spell out what cannot be printed."""
    if not content.isprintable():
        content = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in content)
    return escape(content)


def name(content: str) -> str:
    """Return a class's or a file's name, cut in the middle if it is very long, and isolated if it is right-to-left."""
    if len(content) > _LONGEST_NAME:
        half = _LONGEST_NAME // 2
        content = f"{content[:half]}…{content[-half:]}"
    return f"<bdi>{text(content)}</bdi>"


def percent(fraction: float | None) -> str:
    return "" if fraction is None or math.isnan(fraction) else f"{100 * fraction:.1f}"


def counted(number: int, noun: str) -> str:
    plural = f"{noun}es" if noun.endswith("s") else f"{noun}s"
    return f"{number:,} {noun if number == 1 else plural}"


def section(title: str, note: str, content: str) -> str:
    """``note`` and ``content`` are HTML."""
    return f'<section><h2>{text(title)}</h2><p class="note">{note}</p>\n{content}</section>'


def listed(items: list[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def scrolling(table: str) -> str:
    """Put a table in a frame that keeps its header and first column in view, and that keys can scroll."""
    return f'<div class="scroll" tabindex="0">{table}</div>'


def table(rows: Rows, *, marked: str) -> str:
    """Columns without content are left out. A row whose verdict is ``marked`` stands out."""
    header, *body = rows
    kept = [column for column in range(len(header)) if any(row[column] for row in body)]
    lines = ["<thead><tr>" + "".join(f"<th>{text(header[column])}</th>" for column in kept) + "</tr></thead><tbody>"]
    for row in body:
        cells = "".join(f"<td>{text(row[column])}</td>" for column in kept)
        is_marked = "verdict" in header and row[header.index("verdict")] == marked
        lines.append(f'<tr class="marked">{cells}</tr>' if is_marked else f"<tr>{cells}</tr>")
    return scrolling("<table>" + "\n".join(lines) + "</tbody></table>")
