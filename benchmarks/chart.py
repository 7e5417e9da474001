"""The cost of one test as a bar chart, on a logarithmic scale."""

import math
from html import escape

from benchmarks.subjects import duration

_LEFT, _PER_DECADE, _ROW = 200, 110, 22


def render(groups: dict[int, dict[str, float]]) -> str:
    parts, y = [], 10
    for tables, bars in groups.items():
        y += _ROW
        parts.append(
            f'<text x="10" y="{y}" font-weight="bold">One test on {tables} tables (log scale)</text>'
        )
        for name, seconds in sorted(bars.items(), key=lambda bar: bar[1]):
            y += _ROW
            width = round(max(math.log10(seconds / 0.0005), 0.02) * _PER_DECADE)
            colour = "#2a6f97" if name.startswith("testdb") else "#adb5bd"
            parts += [
                f'<text x="{_LEFT - 8}" y="{y}" text-anchor="end">{escape(name)}</text>',
                f'<rect x="{_LEFT}" y="{y - 13}" width="{width}" height="16" fill="{colour}"/>',
                f'<text x="{_LEFT + width + 6}" y="{y}">{duration(seconds)}</text>',
            ]
        y += 10
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="700" height="{y + 10}" font-family="sans-serif" font-size="13">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
