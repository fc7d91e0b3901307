"""The paper's figures and tables, from the runs of `jobs/paper_*.py`.

python dashboards/paper.py "paper: share certified" "paper: width and depth" "paper: rules by nodes"
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

from page import chart, dashboard_parser, label, save
from plotly.colors import qualitative
from plotly.subplots import make_subplots
from sources import Rows, load_table

from distbab.cli.main import run
from distbab.problem.errors import InputError
from distbab.tracking.report.drawing import section, table

PANELS_ACROSS = 4


def grouped(rows: Rows, column: str) -> dict[str, Rows]:
    return {
        value: [row for row in rows if row[column] == value] for value in dict.fromkeys(row[column] for row in rows)
    }


def certified_figures(rows: Rows) -> Iterator[str]:
    for data, its_rows in grouped(rows, "data").items():
        panels = grouped(its_rows, "radius")
        lines = -(-len(panels) // PANELS_ACROSS)
        titles = [f"radius {label(radius)}" for radius in panels]
        figure = make_subplots(
            lines, PANELS_ACROSS, shared_yaxes=True, subplot_titles=titles, vertical_spacing=0.4 / lines
        )
        for panel, panel_rows in enumerate(panels.values()):
            at = {"row": 1 + panel // PANELS_ACROSS, "col": 1 + panel % PANELS_ACROSS}
            curves = {
                name: [100 * int(r["certified"]) / int(r["samples"]) for r in c]
                for name, c in grouped(panel_rows, "method").items()
            }
            unbroken = min(100 - 100 * int(r["attacked"]) / int(r["samples"]) for r in panel_rows)
            curves["not attacked"] = [unbroken] * max(map(len, curves.values()))
            for k, (name, shares) in enumerate(curves.items()):
                style = {"color": qualitative.D3[k], "width": 4 - 1.5 * (k > 0), "dash": ("solid", "dash")[k % 2]}
                style = {"color": "#999", "width": 1} if name == "not attacked" else style
                mode = "lines" if len(shares) > 1 else "markers"
                figure.add_scatter(
                    y=shares, name=label(name), legendgroup=name, showlegend=not panel, mode=mode, line=style, **at
                )
        figure.update_xaxes(title="branching steps").update_yaxes(range=[-3, 103]).update_yaxes(
            title="% certified", col=1
        )
        yield section(data, "No method can pass the share that is not attacked.", chart(figure, 40 + 240 * lines))


def tables(rows: Rows) -> Iterator[str]:
    note = "B- is the bound after one split, %- its gain, and `attained` a value that an input reaches."
    for name, its_rows in (grouped(rows, "table") if "table" in rows[0] else {"Rules on deep networks": rows}).items():
        columns = [column for column in its_rows[0] if column != "table"]
        yield section(
            name, note * ("table" in rows[0]), table([[row[c] for c in columns] for row in its_rows], columns)
        )


def draw(arguments: Namespace) -> int:
    parts: list[str] = []
    for source in arguments.sources:
        rows = load_table(source)
        try:
            parts += certified_figures(rows) if "steps" in rows[0] else tables(rows)
        except (LookupError, ValueError, TypeError, ZeroDivisionError) as error:
            raise InputError(f"{source}: not a table from jobs/paper_*.py ({error!r})") from None
    return save(arguments.out, "The paper's experiments", *parts)


if __name__ == "__main__":
    parser = dashboard_parser(__doc__, "paper.html")
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help="a run's id or name, or the CSV file from --out")
    run(parser, draw)
