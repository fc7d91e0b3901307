"""Asks about many samples at once, where each sample's next question depends on its last answer."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from distbab.problem.errors import InputWarning
from distbab.session.question import Question
from distbab.session.samples import Samples
from distbab.session.session import Answered, Session


@dataclass(frozen=True)
class Answer:
    """About one sample at one radius."""

    verdict: str
    witness: np.ndarray | None  # as the network takes it
    refuted: list[int]  # the rival classes that cannot win
    seconds: float


# Yields a radius and the rival classes to ask about, and is sent each answer.
Inquiry: TypeAlias = Generator[tuple[float, list[int]], Answer, None]


def inquire(session: Session, samples: Samples, start: Callable[[int], Inquiry], on_done: Callable[[], None]) -> None:
    """Carry out an inquiry for each sample, as many at once as there are workers."""
    asked: list[tuple[int, Inquiry, list[int]]] = []  # the sample, its inquiry and the rivals, for each question
    ready: list[tuple[int, Inquiry, Answer | None]] = []
    unanswered, is_warned = 0, False

    def questions() -> Iterator[Question | None]:
        nonlocal unanswered
        fresh = ((index, start(index), None) for index in range(len(samples.x)))
        while (step := ready.pop() if ready else next(fresh, None)) or unanswered:
            if step is None:
                yield None
                continue
            index, inquiry, answer = step
            try:
                radius, rivals = inquiry.send(answer) if answer else next(inquiry)
            except StopIteration:
                on_done()
                continue
            asked.append((index, inquiry, rivals))
            unanswered += 1
            yield Question(samples.model, samples.ball(index, radius, rivals), session.settings, names=samples.names)

    for answered in session.ask_all(questions()):
        index, inquiry, rivals = asked[answered.position]
        ready.append((index, inquiry, _answer(answered, rivals)))
        unanswered -= 1
        if answered.outcome.warning and not is_warned:
            is_warned = True
            warnings.warn(answered.outcome.warning, InputWarning, stacklevel=2)


def _answer(answered: Answered, rivals: list[int]) -> Answer:
    if answered.record is None:
        raise answered.outcome
    result, refuted = answered.outcome, [rivals[case] for case in answered.record.closed_cases]
    return Answer(result.verdict, result.witness and result.witness.x, refuted, result.seconds)
