"""One configuration against another, instance by instance.

python dashboards/versus.py RUN RUN
"""

from __future__ import annotations

from argparse import Namespace
from statistics import geometric_mean

import plotly.graph_objects as go
from page import chart, dashboard_parser, label, save
from sources import SOURCE_HELP, load_results

from distbab.cli.main import run
from distbab.problem.errors import InputError
from distbab.tracking.report.drawing import paragraph, table

SHORTEST = 1e-3  # seconds, for a logarithmic axis


def draw(arguments: Namespace) -> int:
    if len(found := load_results(arguments.sources)) != 2:
        raise InputError(f"two sets of results are needed, but these sources hold {len(found)}")
    first, second = found
    pairs = {name: (seconds, second.seconds[name]) for name, seconds in first.seconds.items() if name in second.seconds}
    if not pairs:
        raise InputError(f"{first.name!r} and {second.name!r} have no instance in common")
    times = [max(seconds, SHORTEST) for pair in pairs.values() for seconds in pair if seconds is not None] or [1]
    low, unsolved = min(times) / 1.5, max(times) * 2
    figure = go.Figure()
    figure.add_scatter(x=[low, unsolved], y=[low, unsolved], mode="lines", line_color="#bbb", name="equally fast")
    for title, symbol, by_both in (
        ("solved by both", "circle", True),
        ("unsolved by one or both, at the edge", "x", False),
    ):
        names = [name for name, pair in pairs.items() if (None not in pair) == by_both]
        x, y = ([unsolved if (s := pairs[name][k]) is None else max(s, SHORTEST) for name in names] for k in (0, 1))
        figure.add_scatter(x=x, y=y, text=list(map(label, names)), mode="markers", marker_symbol=symbol, name=title)
    figure.update_xaxes(type="log", dtick="D2", tickformat="~g", title=f"seconds for {label(first.name)}")
    figure.update_yaxes(type="log", dtick="D2", tickformat="~g", title=f"seconds for {label(second.name)}")
    ratios = [max(b, SHORTEST) / max(a, SHORTEST) for a, b in pairs.values() if a is not None and b is not None]
    summary = f"Above the line, {first.name} is faster."
    if ratios:
        summary += f" On the {len(ratios)} that both solve, "
        summary += f"it has {geometric_mean(ratios):.2f} times the speed (geometric mean)."
    rows = [(name, *("unsolved" if s is None else f"{s:.2f}" for s in pair)) for name, pair in pairs.items()]
    header = "instance", first.name, second.name
    return save(
        arguments.out,
        f"{first.name} against {second.name}",
        paragraph(summary),
        chart(figure, 560),
        table(rows, header),
    )


if __name__ == "__main__":
    parser = dashboard_parser(__doc__, "versus.html")
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    run(parser, draw)
