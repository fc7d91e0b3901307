"""Where runs are logged."""

from __future__ import annotations

import os
import time
from pathlib import Path
from urllib.parse import quote, unquote


def home_folder() -> Path:
    data = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    return Path(os.environ.get("DISTBAB_HOME") or Path(data, "distbab")).absolute()


def pending_folder() -> Path:
    return home_folder() / "pending"


def new_key() -> str:
    """A run's name among the waiting ones and in checkpoints, before any store has given it an id."""
    return f"{time.time_ns()}-{os.urandom(6).hex()}"


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{quote(str(home_folder() / 'mlflow.db'))}"


def database_file() -> Path | None:
    """If the store is SQLite."""
    if not (uri := tracking_uri()).startswith("sqlite:///"):
        return None
    return Path(unquote(uri.removeprefix("sqlite:///").partition("?")[0])).absolute()
