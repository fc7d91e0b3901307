"""The parts that the pages are made of. Each escapes the text that it is given."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files

BLUE, GREEN, ORANGE, PURPLE, GREY = "#1f6fb2", "#2e9e6b", "#e07b00", "#8a4fbf", "#b8bec5"
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 460, 190, 62, 18, 10, 36

Points = Sequence[tuple[float, float]]


class Html(str):
    """Markup, which is not escaped again."""


def page(title: str, *parts: str) -> str:
    style = files(__package__).joinpath("page.css").read_text()
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>distbab: {escape(title)}</title>'
        f'<link rel="icon" href="data:,"><style>{style}</style><h1>{escape(title)}</h1>{"".join(parts)}</html>'
    )


def paragraph(text: str, note: bool = False) -> str:
    return f"""<p{' class="note"' * note}>{escape(text)}</p>"""


def section(title: str, note: str, content: str) -> str:
    """Nothing if there is no content."""
    return content and f"<section><h2>{escape(title)}</h2>{paragraph(note, note=True)}{content}</section>"


def grid(*sections: str) -> str:
    return f'<div class="grid">{"".join(sections)}</div>'


def table(rows: Sequence[Sequence[object]], header: Sequence[str] = ()) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{c if isinstance(c, Html) else escape(str(c))}</{tag}>" for c in cells)

    return (
        f"<table>{line('th', header) if header else ''}{''.join(line('td', row) for row in rows)}</table>"
        if rows
        else ""
    )


def bar(value: float, most: float, label: str) -> Html:
    return Html(f'<span class="bar" style="width:{4.5 * value / (most or 1):.2f}em"></span>{escape(label)}')


def legend(colours: Mapping[str, str]) -> str:
    keys = (f'<span class="key" style="background:{colour}"></span>{escape(name)}' for name, colour in colours.items())
    return f'<p class="note">{"".join(keys)}</p>'


def line_chart(lines: Mapping[str, Points], x_label: str = "seconds", percent: bool = False) -> str:
    """Lines by their colour, on axes that include 0. Nothing if no line has two finite points."""
    lines = {colour: [p for p in points if math.isfinite(p[1])] for colour, points in lines.items()}
    if max(map(len, lines.values())) < 2:
        return ""
    xs, ys = zip(*(point for points in lines.values() for point in points), strict=True)
    right, low, high = max(xs) or 1, min(0, *ys), 1 if percent else max(0, *ys)
    high += high == low

    def x_of(x: float) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT) * x / right

    def y_of(y: float) -> float:
        return TOP + (HEIGHT - TOP - BOTTOM) * (high - y) / (high - low)

    marks = []
    for y in ticks(low, high):
        label = f"{y:.0%}" if percent else f"{y:,.0f}" if 1000 <= abs(y) < 1e7 else f"{y:.3g}"
        marks.append(f'<path d="M{LEFT} {y_of(y):.1f}H{WIDTH - RIGHT}" stroke="{"#777" if y == 0 else "#e8e8e8"}"/>')
        marks.append(f'<text x="{LEFT - 6}" y="{y_of(y) + 4:.1f}" text-anchor="end">{label}</text>')
    marks += [f'<text x="{x_of(x):.1f}" y="{HEIGHT - 20}" text-anchor="middle">{x:.4g}</text>' for x in ticks(0, right)]
    marks.append(f'<text x="{x_of(right / 2)}" y="{HEIGHT - 3}" text-anchor="middle">{escape(x_label)}</text>')
    for colour, points in lines.items():
        path = " ".join(f"{x_of(x):.1f},{y_of(y):.1f}" for x, y in points)
        marks.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
    return f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img">{"".join(marks)}</svg>'


def ticks(low: float, high: float) -> list[float]:
    """About five round numbers."""
    rough = (high - low) / 5
    unit = 10 ** math.floor(math.log10(max(rough, 1e-300)))
    step = unit * next(factor for factor in (1, 2, 5, 10) if factor * unit >= rough)
    return [k * step for k in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
