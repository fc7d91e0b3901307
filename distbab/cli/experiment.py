"""Asking an experiment's questions so that the machine's load cannot change the answers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from distbab.problem.result import Outcome
from distbab.session.answers import bracket_of, result_of
from distbab.session.question import Question
from distbab.session.run import Run
from distbab.session.session import Answered, Session


def answers(session: Session, questions: Sequence[Question]) -> Iterator[Answered]:
    """In any order. A batch moves a slow run from one worker to the pool, so a single worker takes them one by one."""
    if session.settings.workers == 1 and session.settings.checkpoint is None:
        for position, question in enumerate(questions):
            untracked = replace(question, settings=replace(question.settings, track=False))  # the table is the run
            answer_of: Callable[[Run], Outcome] = result_of if question.objective is None else bracket_of
            yield Answered(position, question, *session.ask(untracked, answer_of, None))
        return
    for answered in session.ask_all(map(_with_its_own_checkpoint, questions)):
        if answered.record is None:
            raise answered.outcome
        yield answered


def _with_its_own_checkpoint(question: Question) -> Question:
    """Or else one method would resume the search of another, on the same problem."""
    settings = question.settings
    if settings.checkpoint is None:
        return question
    folder = Path(settings.checkpoint, f"{settings.relaxation}-{settings.branching}-{settings.max_branches}")
    return replace(question, settings=replace(settings, checkpoint=folder))
