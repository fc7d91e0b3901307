"""The switches that keep our libraries from contacting hosts that the user has not named."""

from __future__ import annotations

import os

SWITCHES = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",  # or the fact that they are disabled is reported
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or under `uv run` the working directory is uploaded
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "ORT_DISABLE_TELEMETRY": "1",
}
# Without this, Ray finds its own address by way of a public one. With it, Ray stays on loopback
# unless `find_own_address_by` has been called.
RAY_ADDRESSING = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def stay_offline(also: dict[str, str] | None = None) -> None:
    """Call before importing ray, mlflow or onnxruntime. What the user has set is left alone."""
    for name, value in (SWITCHES | (also or {})).items():
        os.environ.setdefault(name, value)
