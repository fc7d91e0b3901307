"""The process beside `distbab ui`. It shows the waiting runs in the store, as they go, and prints links.

That is how a run on a cluster's head is watched. The runs go on waiting, as they may be meant for another store.
"""

from __future__ import annotations

import os
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException

from distbab.problem.processes import start_module
from distbab.tracking.links import best_path, charts_path, table_path, ui_address
from distbab.tracking.spool import read_entry, waiting_keys
from distbab.tracking.store import pending_folder
from distbab.tracking.upload import RunRefused, Store, first_line
from distbab.tracking.uploader import SECONDS_BETWEEN_SENDS, quick_start


def start_follower(port: int) -> None:
    """It ends when this process does."""
    start_module("distbab.tracking.follower", str(os.getpid()), str(port))


def tell_latest(store: Store, address: str | None = None) -> bool:
    """False if there is no run yet."""
    if experiment := store.latest_experiment():
        _tell(f"The latest runs, as a table: {address or ui_address()}/{table_path(experiment)}")
        _tell(f"The same, as charts: {address or ui_address()}/{charts_path(experiment)}")
    return experiment is not None


class Follower:
    def __init__(self, store: Store, address: str) -> None:
        self._store, self._address = store, address
        self._settled: dict[str, int] = {}  # when each run that needs nothing more was saved, by its key
        self._announced: set[str] = set()
        self._has_told_latest = False

    def look(self) -> None:
        """The runs under way go first: a head may hold thousands that have ended."""
        entries = []
        for key in waiting_keys():
            with suppress(OSError, ValueError, TypeError):  # `distbab upload` says what is wrong with it
                if self._settled.get(key) != (saved := (pending_folder() / key / "run.json").stat().st_mtime_ns):
                    entries.append((read_entry(key), saved))
        stop_at = time.monotonic() + 2 * SECONDS_BETWEEN_SENDS
        for count, (entry, saved) in enumerate(sorted(entries, key=lambda item: item[0].ended_at is not None)):
            if count and entry.ended_at is not None and time.monotonic() > stop_at:
                break
            try:
                run_id = self._store.upload(entry, is_retry=True, keep=True)
            except RunRefused:
                self._settled[entry.key] = saved
                continue
            if entry.ended_at is not None:
                self._settled[entry.key] = saved
            elif not entry.parent_key and entry.key not in self._announced:
                self._announced.add(entry.key)
                path = best_path(entry.tags.get("command"), False, self._store.experiment_id(entry.experiment), run_id)
                _tell(f"Under way: {self._address}/{path}")
        self._has_told_latest = self._has_told_latest or tell_latest(self._store, self._address)


def _tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _answers(port: int) -> bool:
    with suppress(OSError, HTTPException), closing(HTTPConnection("127.0.0.1", port, timeout=5)) as connection:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    return False


def main(server: int, port: int) -> None:
    follower, trouble = None, ""
    while os.getppid() == server:
        try:
            if follower is None and _answers(port):
                with quick_start():
                    follower = Follower(Store(_tell), f"http://127.0.0.1:{port}")
                _tell("The UI is up.")
            if follower:
                follower.look()
        except Exception as error:  # a store fails in many ways
            if trouble != (trouble := first_line(error)):
                _tell(f"distbab: warning: the waiting runs cannot be shown: {trouble}")
        time.sleep(SECONDS_BETWEEN_SENDS if follower else 0.3)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main(*map(int, sys.argv[1:]))
