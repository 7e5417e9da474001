"""Draws docs/performance.svg from the tables of docs/performance.md: `python -m benchmarks.chart`."""

import math
import re
from collections.abc import Iterator
from html import escape
from pathlib import Path

_PAGE = Path(__file__).parents[1] / "docs/performance.md"
_FIGURE = re.compile(r"\*\*([\d.]+)\*\* \(([\d.]+) to ([\d.]+)\)")
_LABELS, _ONE, _PER_DECADE, _ROW = 330, 590, 190, 15


def _figures() -> Iterator[tuple[str, list[float]]]:
    """Those of the first table, each with its row and column."""
    table = re.search(r"(?m)(^\|.*\n)+", _PAGE.read_text())
    assert table
    header, _, *rows = (line.strip("| ").split(" | ") for line in table[0].splitlines())
    for row in rows:
        for column, cell in zip(header, row, strict=True):
            if found := _FIGURE.search(cell):
                yield f"{row[0]}: {column}", [float(each) for each in found.groups()]


def _x(ratio: float) -> int:
    return round(_ONE + math.log10(ratio) * _PER_DECADE)


def render() -> str:
    parts, y = [], 20
    for label, (ratio, lowest, highest) in _figures():
        y += _ROW
        left, right = sorted((_ONE, _x(ratio)))
        colour = "#2a6f97" if ratio < 1 else "#c9803b"
        parts += [
            f'<text x="{_LABELS}" y="{y}" text-anchor="end">{escape(label)}</text>',
            f'<rect x="{left}" y="{y - 10}" width="{right - left}" height="11" fill="{colour}"/>',
            f'<path d="M{_x(lowest)} {y - 4.5}H{_x(highest)}" stroke="black"/>',
        ]
    for ratio in (0.1, 0.2, 0.5, 1, 2, 4):
        parts.append(f'<path d="M{_x(ratio)} 22V{y + 4}" stroke="grey" opacity="0.4"/>')
        parts.append(f'<text x="{_x(ratio)}" y="16" text-anchor="middle">{ratio}</text>')
    parts.append(f'<text x="{_LABELS}" y="16" text-anchor="end">testdb\'s time over theirs</text>')
    size = f'width="740" height="{y + 12}" font-family="sans-serif" font-size="12"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size}>'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])


if __name__ == "__main__":
    _PAGE.with_suffix(".svg").write_text(render())
