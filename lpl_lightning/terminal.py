"""Tables for the terminal."""

Rows = list[list[str]]


def aligned(rows: Rows) -> str:
    """Lay out a table, with control characters spelt out."""
    rows = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = column_widths(rows)
    lines = []
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def column_widths(rows: Rows) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]
