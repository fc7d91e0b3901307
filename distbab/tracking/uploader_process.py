"""Starts the uploader and talks to it, in lines of JSON. One that is idle is kept for the program's next session."""

from __future__ import annotations

import atexit
import json
import os
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from distbab.problem.processes import start_module

Receiver = Callable[[dict[str, Any]], None]

_spares: list[UploaderProcess] = []
os.register_at_fork(after_in_child=_spares.clear)


class UploaderProcess:
    def __init__(self) -> None:
        self._process = start_module(
            "distbab.tracking.uploader", start_new_session=True,  # so that it outlives Ctrl-C
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
        )  # fmt: skip
        self._receive: Receiver = lambda _: None
        self._outbox: SimpleQueue[dict[str, Any] | None] = SimpleQueue()
        for work in self._write, self._read:
            threading.Thread(target=work, name="distbab-upload", daemon=True).start()

    @staticmethod
    def has_spare() -> bool:
        return bool(_spares)

    @staticmethod
    def serving(receive: Receiver) -> UploaderProcess:
        """With the store and the credentials that the environment now names."""
        try:
            while (uploader := _spares.pop())._process.poll() is not None:
                uploader.stop()
        except IndexError:
            uploader = UploaderProcess()
        uploader._receive, folder = receive, "/"
        with suppress(OSError):
            folder = os.getcwd()
        uploader._outbox.put({"environment": dict(os.environ), "folder": folder})
        return uploader

    def request(self, ticket: int, key: str, experiment: str) -> None:
        self._outbox.put({"ticket": ticket, "key": key, "experiment": experiment})

    def keep_as_spare(self) -> None:
        self._receive = lambda _: None
        _spares.append(self)

    def stop(self, may_finish: bool = False) -> None:
        self._receive = lambda _: None
        self._outbox.put(None)
        if not may_finish:
            self._process.kill()
            self._process.wait()

    def _write(self) -> None:
        assert self._process.stdin
        with suppress(OSError), self._process.stdin as pipe:
            while message := self._outbox.get():
                pipe.write(json.dumps(message).encode() + b"\n")
                pipe.flush()

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for line in pipe:
                with suppress(ValueError):  # a start-up hook may print something
                    if isinstance(reply := json.loads(line), dict):
                        self._receive(reply)
        self._outbox.put(None)
        self._receive({"failure": f"its uploader has ended with status {self._process.wait()}", "has_stopped": True})


@atexit.register
def _stop_spares() -> None:
    while _spares:
        _spares.pop().stop()
