"""Draws the headline rows as SVG: a dot for each tool's median, on a logarithmic axis.

The background is clear, and both colours are mid-tones, so it reads on a light or a dark page.
"""

import math
from collections.abc import Iterator, Sequence
from html import escape
from statistics import median

from benchmarks.timing import Row, spread

_GREY, _BLUE = "#747d88", "#2f7de1"
_WIDTH, _LEFT, _RIGHT, _LINE = 720, 200, 650, 24
_OURS = "meshnode"

Panel = dict[str, float]


def draw(rows: Sequence[Row]) -> str:
    panels: dict[str, Panel] = {}
    for row in rows:
        if row.panel:
            panel = panels.setdefault(row.panel, {_OURS: median(row.ours)})
            panel[row.against] = median(row.theirs)
    shapes, top = [], 0
    for title, panel in panels.items():
        shapes += _panel(title, panel, top)
        top += (len(panel) + 3) * _LINE
    caption = "Medians of one run, on a logarithmic scale. Further left is faster."
    summary = " ".join(
        f"{title}: {', '.join(f'{name} {_time(value)}' for name, value in panel.items())}."
        for title, panel in panels.items()
    )
    height = top + _LINE // 2
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}"'
        f' viewBox="0 0 {_WIDTH} {height}" role="img" fill="{_GREY}" font-size="14"'
        ' font-family="system-ui, Helvetica, Arial, sans-serif">',
        f"<title>{escape(summary)}</title>",
        *shapes,
        _text(0, top, caption, 'font-size="12"'),
        "</svg>\n",
    ]
    return "\n".join(lines)


def _panel(title: str, panel: Panel, top: int) -> Iterator[str]:
    low = math.floor(math.log10(min(panel.values())))
    high = math.floor(math.log10(max(panel.values()))) + 1
    bottom = top + (len(panel) + 1) * _LINE + 6

    def place(value: float) -> int:
        return round(_LEFT + (_RIGHT - _LEFT) * (math.log10(value) - low) / (high - low))

    yield _text(0, top + 16, title, 'font-size="16" font-weight="600"')
    for tick in (10.0**power for power in range(low, high + 1)):
        x = place(tick)
        yield f'<path d="M{x} {top + _LINE + 6}V{bottom}" stroke="{_GREY}" opacity="0.25"/>'
        yield _text(x, bottom + 16, _time(tick), 'font-size="12" text-anchor="middle"')
    for line, name in enumerate(sorted(panel, key=panel.__getitem__), 1):
        x, y = place(panel[name]), top + line * _LINE + 18
        colour, weight = (_BLUE, 700) if name == _OURS else (_GREY, 400)
        yield f'<g fill="{colour}" font-weight="{weight}">'
        yield _text(_LEFT - 14, y + 5, name, 'text-anchor="end"')
        yield f'<path d="M{_LEFT} {y}H{x}" stroke="{colour}" stroke-dasharray="1 4"/>'
        yield f'<circle cx="{x}" cy="{y}" r="6"/>'
        yield _text(x + 12, y + 5, _time(panel[name]), 'text-anchor="start"')
        yield "</g>"


def _time(value: float) -> str:
    return spread([value], "s")


def _text(x: int, y: int, content: str, style: str) -> str:
    return f'<text x="{x}" y="{y}" {style}>{escape(content)}</text>'
