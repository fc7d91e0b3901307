"""`distbab verify`, `distbab compare` and `distbab bound`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distbab.cli.arguments import settings_from
from distbab.cli.files import files_of, paths_in
from distbab.cli.output import (
    output_file,
    print_json,
    range_lines,
    refuse_overwriting,
    say,
    tell,
    tell_logged,
    tell_outcome,
    write,
)
from distbab.formats.witness import result_text, standard_answer
from distbab.problem.result import Outcome
from distbab.session.comparison import Comparison
from distbab.session.question import Subject, about_optimum
from distbab.session.session import Session
from distbab.tracking.progress import ProgressLine
from distbab.tracking.record import RunRecord


def verify(arguments: Namespace) -> int:
    network, prop = files_of(arguments)
    return _decide(arguments, network, prop, paths_in(network, prop))


def compare(arguments: Namespace) -> int:
    files = [arguments.network, arguments.other, arguments.property]
    comparison, arguments.named = Comparison.of(files[0], files[1], arguments.tolerance, arguments.same_class), None
    return _decide(arguments, comparison, arguments.property, files)


def _decide(arguments: Namespace, network: Subject, prop: Path, inputs: list[Path]) -> int:
    if arguments.proof:
        refuse_overwriting(arguments.proof, [*inputs, *filter(None, [arguments.result])])
    with _session(arguments) as (session, progress), output_file(arguments.result, inputs) as result_file:
        result, record = session.verify(network, prop, arguments.started)
        progress.clear()
        try:
            write(result_file, result_text(result, record.prop))
        finally:
            text = standard_answer(result, record.prop).rstrip() if arguments.named else result.verdict
            if result.verdict == "timeout" and arguments.named and arguments.is_vehicle:
                text = "timeout"  # it does not know the standard's word
            _announce(arguments, session, result, record, text)
    if arguments.proof and result.verdict != "unsat":
        tell(f"No proof is written, as the verdict is {result.verdict}.")
    return 0


def bound(arguments: Namespace) -> int:
    from distbab.session.bounding import find_bound

    network, prop = files_of(arguments)
    if arguments.proof:
        refuse_overwriting(arguments.proof, paths_in(network, prop))
    with _session(arguments) as (session, progress):
        question = about_optimum(network, prop, session.settings, arguments.maximize, arguments.minimize)
        progress.sign = -1 if question.purpose == "minimize" else 1
        bracket, record = find_bound(session, question, arguments.started)
        progress.clear()
        text = "\n".join([bracket.verdict, *range_lines(bracket.lower, bracket.upper)])
        _announce(arguments, session, bracket, record, text)
    return 0


@contextmanager
def _session(arguments: Namespace) -> Iterator[tuple[Session, ProgressLine]]:
    progress = ProgressLine()
    with Session(settings_from(arguments), progress.show) as session:
        try:
            yield session, progress
        finally:
            progress.clear()


def _announce(arguments: Namespace, session: Session, outcome: Outcome, record: RunRecord, text: str) -> None:
    """The verdict goes out before any logging."""
    if not arguments.json:
        say(text)
    tell_outcome(outcome)
    outcome = session.log(outcome, record)
    tell_logged(outcome.run_id)
    if arguments.json:
        print_json(outcome)
