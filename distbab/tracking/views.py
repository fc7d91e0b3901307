"""How MLflow's UI shows an experiment. It keeps that in the experiment's tags, in the form of its own saved views."""

from __future__ import annotations

import json

from distbab.tracking.links import VIEW

_COLUMNS = {  # and their widths
    "tags.`verdict`": 100, "params.`branching`": 130, "params.`relaxation`": 110, "metrics.`seconds`": 110,
    "metrics.`nodes`": 110, "metrics.`global_bound`": 130, "metrics.`open_nodes`": 120, "metrics.`workers`": 100,
}  # fmt: skip
_NAME_WIDTH = {"attributes.`Run Name`": 280}
_LINES, _BARS = ("global_bound", "open_nodes", "settled", "workers"), ("seconds", "nodes")
_COLOURS = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000"  # Okabe and Ito's
COLOUR_TAG = "mlflow.runColor"


def colour_after(last: str | None) -> str:
    """MLflow's own choice often gives neighbouring runs nearly the same."""
    return _COLOURS[(_COLOURS.index(last) + 1) % len(_COLOURS) if last in _COLOURS else 0]


def experiment_tags() -> dict[str, str]:
    """Without its kind, an experiment opens as one on language models."""
    charts = [_chart("LINE", metric) for metric in _LINES] + [_chart("BAR", metric) for metric in _BARS]
    section = {"uuid": VIEW, "name": "The searches", "display": True, "isReordered": True, "columns": 2}
    state = {
        "orderByKey": "attributes.start_time",
        "orderByAsc": False,
        "selectedColumns": list(_COLUMNS),
        "columnOrder": [*_NAME_WIDTH, *_COLUMNS],
        "columnWidths": _NAME_WIDTH | _COLUMNS,
        "compareRunCharts": charts,
        "compareRunSections": [section],
        "isAccordionReordered": True,
        "globalLineChartConfig": {"xAxisKey": "time-relative", "lineSmoothness": 0, "selectedXAxisMetricKey": ""},
    }
    view = {"name": VIEW, "createdAt": 0, "state": json.dumps(state)}
    return {"mlflow.experimentKind": "custom_model_development", f"mlflow.sharedViewState.{VIEW}": json.dumps(view)}


def _chart(kind: str, metric: str) -> dict[str, object]:
    return {
        "uuid": f"{VIEW}-{metric}", "type": kind, "metricKey": metric, "metricSectionId": VIEW,
        "runsCountToCompare": 10, "deleted": False, "isGenerated": False, "scaleType": "linear",
        "xAxisScaleType": "linear", "xAxisKey": "step", "useGlobalXaxisKey": True, "lineSmoothness": 0,
    }  # fmt: skip
