"""A dashboard as one HTML file with Plotly inside, so that it needs no network."""

from __future__ import annotations

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from html import escape
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from distbab.cli.output import say, writing
from distbab.tracking.report.drawing import page


def dashboard_parser(description: str | None, default_name: str) -> ArgumentParser:
    parser = ArgumentParser(description=description, formatter_class=RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path(default_name), metavar="FILE", help=f"default: {default_name}")
    return parser


def label(text: str) -> str:
    """Plotly reads tags in its labels."""
    return escape(text, quote=False)


def chart(figure: Any, height: int = 480) -> str:
    figure.update_layout(template="plotly_white", height=height, margin={"t": 40, "b": 50}, showlegend=True)
    return figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False})


def save(path: Path, title: str, *parts: str) -> int:
    with writing(path):
        path.write_text(page(title, f"<script>{get_plotlyjs()}</script>", *parts), encoding="utf-8", errors="replace")
    say(path)
    return 0
