"""Links into MLflow's UI, and telling the user of them."""

from __future__ import annotations

import sys
from contextlib import suppress

from distbab.tracking.store import home_folder, tracking_uri

DEFAULT_PORT = 5000
VIEW = "distbab"  # the saved view of each experiment
_NOT_GENAI = "workflowType=machine_learning"

is_command = False  # a program of the user's is told only on a terminal or in a notebook


def server_address() -> str | None:
    """Of the tracking server, if runs go to one. Without its password."""
    scheme, _, rest = tracking_uri().partition("://")
    host, slash, path = rest.partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}".rstrip("/") if scheme in ("http", "https") else None


def ui_address() -> str:
    """That of the server, or else where `distbab ui` last served the store."""
    port = DEFAULT_PORT
    with suppress(OSError, ValueError):
        port = int((home_folder() / "ui-port").read_text())
    return server_address() or f"http://127.0.0.1:{port}"


def remember_port(port: int | None) -> None:
    with suppress(OSError):
        (home_folder() / "ui-port").write_text(str(port or DEFAULT_PORT))


def table_path(experiment_id: str) -> str:
    return f"#/experiments/{experiment_id}/runs?viewStateShareKey={VIEW}&{_NOT_GENAI}"


def charts_path(experiment_id: str) -> str:
    return f"{table_path(experiment_id)}&compareRunsMode=CHART"


def run_page_path(experiment_id: str, run_id: str, tab: str = "model-metrics") -> str:
    return f"#/experiments/{experiment_id}/runs/{run_id}/{tab}?{_NOT_GENAI}"


def best_path(command: str | None, has_ended: bool, experiment_id: str, run_id: str) -> str:
    """A search's charts; a group's report; or the table, in which a list's runs appear."""
    if command in ("verify", "compare", "bound"):
        return run_page_path(experiment_id, run_id)
    if has_ended:
        return run_page_path(experiment_id, run_id, "artifacts/report.html")
    return table_path(experiment_id) if command in ("bench", "sweep") else run_page_path(experiment_id, run_id)


def tell_link(words: str, path: str) -> None:
    where = "" if server_address() else ", with `distbab ui` running,"
    with suppress(OSError, ValueError, AttributeError):
        if is_command or sys.stderr.isatty() or "ipykernel" in sys.modules:
            over_progress = "\r\x1b[K" if sys.stderr.isatty() else ""
            print(f"{over_progress}{words}{where} at {ui_address()}/{path}", file=sys.stderr, flush=True)
