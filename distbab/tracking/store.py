"""Where runs are logged."""

from __future__ import annotations

import os
from pathlib import Path
from urllib.parse import quote


def home_folder() -> Path:
    data = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    return Path(os.environ.get("DISTBAB_HOME") or Path(data, "distbab")).absolute()


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{quote(str(home_folder() / 'mlflow.db'))}"
