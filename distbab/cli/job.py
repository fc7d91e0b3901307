"""What the scripts in `jobs/` share. `ray submit` copies only the script, so it lives here."""

from __future__ import annotations

import os
import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from distbab.cli.arguments import add_search_options
from distbab.cli.main import run
from distbab.cli.words import Parser

if TYPE_CHECKING:
    from distbab.session.session import Session

WATCH_COMMAND = "ray exec cluster.yaml --port-forward 5001 'distbab ui --port 5001'"


def run_on_cluster(command: str) -> NoReturn:
    """One of distbab's commands, on the cluster that this host is part of unless `--address` says otherwise."""
    if os.environ.get("DISTBAB_UPLOAD") == "later" and "--no-track" not in sys.argv:
        print(f"To watch it, run this on the launcher: {WATCH_COMMAND}", file=sys.stderr)
    sys.argv[1:1] = [command, "--address", "auto"]
    run()


def job_parser(description: str | None) -> ArgumentParser:
    parser = Parser(description=description, formatter_class=RawDescriptionHelpFormatter, allow_abbrev=False)
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the table as CSV")
    add_search_options(parser)
    return parser


def show_table(arguments: Namespace, rows: Sequence[Mapping[str, Any]], run_id: str | None) -> int:
    from distbab.cli.output import print_json, say, tell_logged, writing
    from distbab.formats.tables import csv_text

    if arguments.json:
        print_json({"rows": rows, "run_id": run_id})
    else:
        say(csv_text(rows).rstrip())
    tell_logged(run_id)
    if arguments.out:
        with writing(arguments.out):
            arguments.out.write_text(csv_text(rows), encoding="utf-8")
    return 0


def log_table(session: Session, name: str, arguments: Namespace, rows: Sequence[Mapping[str, Any]]) -> str | None:
    """One run for an experiment whose many small searches are not worth a run each."""
    from distbab.formats.tables import csv_text
    from distbab.tracking.report.group_pages import table_page

    if not session.settings.track:
        return None
    params = {key: value for key, value in vars(arguments).items() if key != "started"}
    group = session.tracker.start_group("experiment", name, params)
    return session.tracker.log_group(group, {}, {"table.csv": csv_text(rows), "report.html": table_page(name, rows)})
