"""The process that sends a program's runs to MLflow, and follows those under way.

As a thread, it would keep the interpreter from the search for seconds. It also outlives a driver that is killed, just
long enough to say so in the store.
"""

from __future__ import annotations

import gc
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from distbab.tracking.spool import read_entry
from distbab.tracking.upload import RunRefused, Store, first_line

SECONDS_BETWEEN_SENDS = 2.0
SECONDS_BETWEEN_TRIES = 20.0  # of a store that has failed
LAST_SECONDS = 60  # for what is left once the program has gone
# MLflow imports these if it can, which is half of its start-up. Logging needs neither.
_UNUSED = "pandas", "scipy"

Message = dict[str, Any]


class Uploader:
    def __init__(self, reply: Callable[[Message], None]) -> None:
        self._reply = reply
        self._store: Store | None = None
        self._requests: dict[str, Message] = {}  # by key, until that run has ended and is in the store
        self._answered: set[int] = set()  # tickets

    @property
    def is_idle(self) -> bool:
        return not self._requests

    def take(self, message: Message) -> None:
        if "environment" in message:
            os.environ.clear()
            os.environ.update(message["environment"] | {"OPENBLAS_NUM_THREADS": "1"})
            with suppress(OSError):
                os.chdir(message["folder"])
            self._store, self._requests, self._answered = None, {}, set()
        else:
            self._requests[message["key"]] = message

    def send_all(self) -> bool:
        """False if the store has failed."""
        try:
            if self._store is None:
                with quick_start():
                    self._store = Store(lambda note: self._reply({"note": note}))
            for request in list(self._requests.values()):
                self._send(self._store, request)
        except Exception as error:  # a store fails in many ways, and none may cost a verdict
            self._reply({"failure": first_line(error)})
            return False
        return True

    def _send(self, store: Store, request: Message) -> None:
        key, goes_on = request["key"], False
        try:
            try:
                entry = read_entry(key)
            except (OSError, ValueError, TypeError) as error:  # it may have been uploaded already
                if not (run_id := store.id_of(request["experiment"], key)):
                    raise RunRefused(first_line(error)) from None
            else:
                run_id, goes_on = store.upload(entry), entry.ended_at is None
            outcome = {"run_id": run_id, "experiment_id": store.experiment_id(request["experiment"])}
        except RunRefused as refusal:
            outcome, goes_on = {"refusal": str(refusal)}, request["ticket"] in self._answered
        if request["ticket"] not in self._answered:
            self._answered.add(request["ticket"])
            self._reply(request | outcome)
        if not goes_on:
            del self._requests[key]


@contextmanager
def quick_start() -> Iterator[None]:
    """On two cores, this process's start is most of what tracking takes from a search."""
    hidden: dict[str, Any] = {name: None for name in _UNUSED if "mlflow" not in sys.modules}
    sys.modules.update(hidden)
    gc.disable()  # imports make many objects and no garbage
    try:
        yield
    finally:
        if hidden:
            gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]


def main() -> None:
    replies, inbox = os.dup(1), SimpleQueue[Message | None]()
    os.dup2(2, 1)  # what the libraries print

    def listen() -> None:
        with suppress(ValueError):  # the last line of a program that is killed
            for line in sys.stdin.buffer:
                inbox.put(json.loads(line))
        signal.alarm(LAST_SECONDS)
        time.sleep(0.2)  # for the rest of its files to be closed, which unlocks its journals
        inbox.put(None)

    def reply(message: Message) -> None:
        with suppress(OSError):
            os.write(replies, json.dumps(message).encode() + b"\n")

    threading.Thread(target=listen, daemon=True).start()
    uploader, pause = Uploader(reply), None
    while True:
        messages = []
        with suppress(Empty):
            messages.append(inbox.get(timeout=pause))
            while True:
                messages.append(inbox.get_nowait())
        for message in filter(None, messages):
            uploader.take(message)
        works = (None in messages and uploader.is_idle) or uploader.send_all()
        if None in messages:
            os._exit(0)
        pause = None if uploader.is_idle else SECONDS_BETWEEN_SENDS if works else SECONDS_BETWEEN_TRIES


if __name__ == "__main__":
    main()
