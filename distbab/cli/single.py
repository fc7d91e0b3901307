"""`distbab verify` and `distbab bound`."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distbab.cli.arguments import settings_from
from distbab.cli.output import output_file, print_json, refuse_overwriting, say, summary, tell, tell_logged, write
from distbab.formats.vnnlib.reader import read_property
from distbab.formats.witness import result_text, standard_answer
from distbab.problem.errors import InputError
from distbab.problem.property import Property
from distbab.problem.result import Outcome
from distbab.session.answers import result_of
from distbab.session.question import Question
from distbab.session.session import Session
from distbab.tracking.progress import ProgressLine
from distbab.tracking.record import RunRecord


def verify(arguments: Namespace) -> int:
    name, network, prop = _files(arguments)

    def read_query() -> Property:
        query = read_property(prop)
        if name and query.declared and query.declared[0] != name:
            raise InputError(f"{prop}: declares the network {query.declared[0]!r}, but --network names {name!r}")
        return query

    if arguments.proof:
        refuse_overwriting(arguments.proof, [network, prop, *filter(None, [arguments.result])])
    with _session(arguments) as (session, progress), output_file(arguments.result, [network, prop]) as result_file:
        question = Question(network, read_query, session.settings, names=(str(network), str(prop)))
        result, record = session.ask(question, result_of, arguments.started)
        progress.clear()
        try:
            write(result_file, result_text(result))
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
        bracket, record = session.bound(arguments.network, arguments.property, arguments.maximize, arguments.started)
        progress.clear()
        _announce(
            arguments, session, bracket, record, f"{bracket.verdict}\nlower {bracket.lower!r}\nupper {bracket.upper!r}"
        )
    return 0


def _files(arguments: Namespace) -> tuple[str | None, Path, Path]:
    """The network's name in the query, if given, its file, and the property's."""
    if (arguments.property is None) == (arguments.named is None):
        raise InputError("give either NET PROP, or PROP --network NAME=NET")
    if arguments.named is None:
        return None, arguments.network, arguments.property
    name, _, path = arguments.named[0].partition("=")
    if len(arguments.named) > 1 or not path:
        raise InputError("--network takes NAME=NET, once: only one network is supported")
    return name, Path(path), arguments.network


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
