"""`distbab bench`: an instance list on one pool."""

from __future__ import annotations

from argparse import Namespace

from distbab.cli.arguments import settings_from
from distbab.cli.files import paths_in
from distbab.cli.output import output_file, print_json, say, tell, tell_logged, write, writing
from distbab.formats.tables import csv_line
from distbab.session.batch import COLUMNS, Row, listed_questions, run_batch
from distbab.session.session import Session
from distbab.tracking.progress import ProgressBar


def bench(arguments: Namespace) -> int:
    """An instance that cannot be read is reported and passed over, and makes the status 2."""
    path, settings = arguments.instances, settings_from(arguments)
    questions = listed_questions(path, settings)
    inputs = [path, *(file for q in questions for file in paths_in(q.network, q.prop))]
    if arguments.results:
        with writing(arguments.results):
            arguments.results.mkdir(parents=True, exist_ok=True)
    with Session(settings) as session, output_file(arguments.out, inputs) as table, ProgressBar(len(questions)) as bar:

        def report(row: Row) -> None:
            bar.clear()
            write(table, csv_line(row[column] for column in COLUMNS))
            if arguments.results and "result" in row:
                with writing(arguments.results):
                    (arguments.results / f"{row['row']}.txt").write_text(row["result"])
            row.pop("result", None)
            if row["verdict"] == "error":
                tell(f"distbab: error: {row['reason']}")
            if not arguments.json:
                say(f"{row['verdict']:8}{row['seconds']:7.2f}s  {row['onnx']} {row['vnnlib']}")
            bar.advance()

        write(table, csv_line(COLUMNS))
        done = run_batch(session, path.name, questions, report, {"list": path})
    tally = ", ".join(f"{count} {verdict}" for verdict, count in done.counts.most_common())
    tell(f"{done.counts['sat'] + done.counts['unsat']} of {len(done.rows)} decided in {done.seconds:.1f} s: {tally}")
    tell_logged(done.run_id)
    if arguments.json:
        print_json({"instances": done.rows, "counts": done.counts, "seconds": done.seconds, "run_id": done.run_id})
    return 2 if done.counts["error"] else 0
