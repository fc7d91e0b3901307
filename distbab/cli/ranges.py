"""`distbab ranges`."""

from __future__ import annotations

from argparse import Namespace

from distbab.cli.arguments import settings_from
from distbab.cli.files import files_of, paths_in
from distbab.cli.output import print_json, range_lines, refuse_overwriting, say, tell_logged, tell_outcome
from distbab.session.output_ranges import find_ranges
from distbab.session.question import Question
from distbab.session.range_outputs import logged_ranges, start_logging_ranges
from distbab.session.session import Session
from distbab.tracking.progress import ProgressLine


def ranges(arguments: Namespace) -> int:
    question, progress = Question(*files_of(arguments), settings_from(arguments)), ProgressLine()
    if arguments.proof:
        refuse_overwriting(arguments.proof, paths_in(question.network, question.prop))
    with Session(question.settings) as session:
        group = start_logging_ranges(session, question, arguments.splits)
        try:
            found = find_ranges(session, question, arguments.splits, arguments.started, progress.write)
        finally:
            progress.clear()
        if not arguments.json:
            say(found.verdict, *range_lines(found.lower, found.upper, found.names))
        tell_outcome(found)
        found = logged_ranges(session, group, question, found)
    tell_logged(found.run_id)
    if arguments.json:
        print_json(found)
    return 0
