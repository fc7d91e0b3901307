"""Speed against the number of workers, for runs of one instance or one list.

python dashboards/scaling.py RUN [RUN ...]
python dashboards/scaling.py 1=one.csv 2=two.csv     (a CSV file is named by its workers)
"""

from __future__ import annotations

from argparse import Namespace

import plotly.graph_objects as go
from page import chart, dashboard_parser, label, save
from sources import SOURCE_HELP, Results, load_results

from distbab.cli.main import run
from distbab.problem.errors import InputError
from distbab.tracking.report.drawing import paragraph, table


def measured(results: Results, everyone: list[Results]) -> tuple[int, float, str]:
    """The workers and the speed. A CSV file's is over the instances that all have solved."""
    workers = results.workers or (int(results.name) if results.name.isdecimal() else 0)
    common = [s for name, s in results.seconds.items() if s and all(r.seconds.get(name) for r in everyone)]
    speed = results.speed or (len(common) / sum(common) if common else 0)
    if not workers or not speed:
        raise InputError(f"{results.name!r} does not tell its workers and speed: name a CSV file as WORKERS=FILE")
    return workers, speed, results.name


def draw(arguments: Namespace) -> int:
    everyone = load_results(arguments.sources)
    workers, speeds, names = zip(*sorted(measured(results, everyone) for results in everyone), strict=True)
    gains, ideal = [speed / speeds[0] for speed in speeds], [count / workers[0] for count in workers]
    figure = go.Figure()
    figure.add_scatter(x=workers, y=ideal, mode="lines", line={"color": "#bbb", "dash": "dash"}, name="in proportion")
    figure.add_scatter(x=workers, y=gains, text=list(map(label, names)), mode="lines+markers", name="measured")
    figure.update_xaxes(title="workers", tickvals=workers, type="log")
    figure.update_yaxes(title=f"speed, relative to {workers[0]} worker{'s' * (workers[0] > 1)}", rangemode="tozero")
    rows = [
        (n, w, f"{s:,.2f}", f"{g:.2f}", f"{g / i:.0%}")
        for n, w, s, g, i in zip(names, workers, speeds, gains, ideal, strict=True)
    ]
    note = paragraph("Speed is nodes a second for single runs, and instances a second for lists.", note=True)
    return save(
        arguments.out,
        "Scaling with workers",
        note,
        chart(figure),
        table(rows, ("", "workers", "speed", "gain", "efficiency")),
    )


if __name__ == "__main__":
    parser = dashboard_parser(__doc__, "scaling.html")
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=SOURCE_HELP)
    run(parser, draw)
