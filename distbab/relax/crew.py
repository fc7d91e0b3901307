"""Threads on this machine for the loops of the fold."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

from distbab.problem.deadline import Deadline

Item = TypeVar("Item")
Output = TypeVar("Output")


class Crew:
    def __init__(self, size: int, deadline: Deadline) -> None:
        self.size, self.deadline = size, deadline

    def map(self, function: Callable[[int, Item], Output], items: Sequence[Item]) -> list[Output]:
        """`function(member, item)` for each item. A member of the crew does one item at a time.

        The caller is member 0. The others are daemon threads, unlike `ThreadPoolExecutor`'s, so
        that they never hold up an exit.
        """
        outputs: dict[int, Output] = {}
        errors: list[BaseException] = []
        queue = iter(range(len(items)))

        def work(member: int) -> None:
            try:
                while not errors and (index := next(queue, None)) is not None:
                    self.deadline.check()
                    outputs[index] = function(member, items[index])
            except BaseException as error:
                errors.append(error)

        members = range(1, min(self.size, len(items)))
        threads = [threading.Thread(target=work, args=(member,), daemon=True) for member in members]
        for thread in threads:
            thread.start()
        work(0)
        for thread in threads:
            thread.join()
        if errors:
            raise errors[0]
        return [outputs[index] for index in range(len(items))]
