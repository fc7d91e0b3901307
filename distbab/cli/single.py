"""`distbab verify` and `distbab bound`."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from distbab.cli.arguments import settings_from
from distbab.cli.files import files_of, paths_in
from distbab.cli.output import output_file, print_json, refuse_overwriting, say, summary, tell, tell_logged, write
from distbab.formats.witness import result_text, standard_answer
from distbab.problem.result import Outcome
from distbab.session.session import Session
from distbab.tracking.progress import ProgressLine
from distbab.tracking.record import RunRecord


def verify(arguments: Namespace) -> int:
    network, prop = files_of(arguments)
    inputs = paths_in(network, prop)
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
    if result.warning:
        tell(f"distbab: warning: {result.warning}")
    if arguments.proof and result.verdict != "unsat":
        tell(f"No proof is written, as the verdict is {result.verdict}.")
    return 0


def bound(arguments: Namespace) -> int:
    with _session(arguments) as (session, progress):
        bracket, record = session.bound(*files_of(arguments), arguments.maximize, arguments.started)
        progress.clear()
        _announce(
            arguments, session, bracket, record, f"{bracket.verdict}\nlower {bracket.lower!r}\nupper {bracket.upper!r}"
        )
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
    tell(summary(outcome))
    if outcome.verdict == "timeout" and "distbab.native.compiler" in sys.modules:
        tell("Some of that time went into compiling. `distbab compile` does that once, ahead of all runs.")
    outcome = session.log(outcome, record)
    tell_logged(outcome.run_id)
    if arguments.json:
        print_json(outcome)
