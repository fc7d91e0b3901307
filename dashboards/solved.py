"""Instances solved against time.

python dashboards/solved.py RUN [RUN ...] peer=peer.csv
"""

from __future__ import annotations

from argparse import Namespace

import plotly.graph_objects as go
from page import chart, dashboard_parser, label, save
from sources import SOURCE_HELP, load_results

from distbab.cli.main import run
from distbab.tracking.report.drawing import paragraph, table


def draw(arguments: Namespace) -> int:
    figure, rows = go.Figure(), []
    for results in load_results(arguments.sources):
        solved = sorted((seconds, name) for name, seconds in results.seconds.items() if seconds is not None)
        figure.add_scatter(
            x=[seconds for seconds, _ in solved], y=list(range(1, len(solved) + 1)),
            text=[label(name) for _, name in solved],
            name=label(results.name), mode="lines+markers", line_shape="hv", marker_size=4,
        )  # fmt: skip
        rows.append((results.name, f"{len(solved)} of {len(results.seconds)}", f"{sum(s for s, _ in solved):.1f}"))
    figure.update_xaxes(type="log", dtick="D2", tickformat="~g", title="seconds allowed for each instance")
    figure.update_yaxes(title="instances solved", rangemode="tozero")
    note = paragraph("Higher and further left is better.", note=True)
    return save(
        arguments.out,
        "Instances solved against time",
        note,
        chart(figure),
        table(rows, ("", "solved", "seconds on those")),
    )


if __name__ == "__main__":
    parser = dashboard_parser(__doc__, "solved.html")
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    run(parser, draw)
