"""A run's `report.html`, made from the content of its `results.json`."""

import json
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxsz.reports import plots
from jaxsz.reports.page import write_page
from jaxsz.scoring.text import why_no_delay
from jaxsz.storage import to_json

_WORDS = {
    "auroc": "AUROC",
    "auprc": "AUPRC",
    "tpr": "TPR",
    "tnr": "TNR",
    "f1": "F1",
    "ovlp": "OVLP",
    "taes": "TAES",
    "szcore": "SzCORE",
    "margin": "MARGIN",
    "24h": "24 h",
    "3s": "± 3 s",
    "5s": "± 5 s",
    "s": "(s)",
}
_TITLES = {
    "event_coverage": "Share of a found seizure covered",
    "event_alarms_per_seizure": "Alarms on a found seizure",
    "event_delay_s": "Delay in raising the alarm (s)",
    "alarm_delay_s": "Delay in raising the alarm (s)",
    "onset_latency_s": "Lag of the estimated onset (s)",
    "false_alarms_per_day": "False alarms a day",
    "train_loss": "Training loss",
}
_GROUPS = (
    {"seizure": "seizure", "authors": "authors"}
    | dict.fromkeys(("ovlp", "taes", "szcore", "event", "false"), "event")
    | dict.fromkeys(("margin", "onset", "alarm"), "margin")
)
HEADLINES = {
    "type": ("weighted_f1", "macro_f1", "seizure_weighted_f1", "seizure_macro_f1"),
    "detection": ("auroc", "auprc", "ovlp_sensitivity", "false_alarms_per_day"),
    "pretrain": ("validation_loss", "train_loss"),
}


def write_report(path: Path, results: Mapping[str, Any]) -> None:
    """Writes one HTML file that opens offline."""
    # As stored: plain values, and None for whatever is undefined.
    stored = json.loads(to_json(results))
    write_page(
        path,
        "pretrained.html" if stored["task"] == "pretrain" else "run.html",
        r=stored,
        headlines=[name for name in HEADLINES[stored["task"]] if name in stored["metrics"]],
        groups=_groups(stored["metrics"]),
        title_of=metric_title,
        why_no_delay=why_no_delay,
        class_symbol=plots.class_symbol,
        stage_plots=_stage_plots(stored),
        plots=_score_plots(stored),
        config=json.dumps(stored.get("config"), indent=2, ensure_ascii=False),
    )


def metric_title(metric: str) -> str:
    """A metric's name as a heading, such as `OVLP sensitivity` for `ovlp_sensitivity`."""
    if metric in _TITLES:
        return _TITLES[metric]
    title = " ".join(_WORDS.get(word, word) for word in metric.removeprefix("authors_").split("_"))
    return title[0].upper() + title[1:]


def _groups(metrics: Mapping[str, Any]) -> dict[str, list[str]]:
    """The metrics of each table. The score of a constant answer is shown beside the model's."""
    groups = defaultdict(list)
    for name in metrics:
        if (first := name.partition("_")[0]) != "majority":
            groups[_GROUPS.get(first, "window")].append(name)
    return dict(groups)


def _stage_plots(results: Mapping[str, Any]) -> dict[str, str]:
    by_name = defaultdict(list)
    for fold in results["folds"]:
        for stage in fold.get("stages") or []:
            if stage["history"]:
                by_name[stage["name"]].append(stage)
    score = {"weighted_f1": "weighted F1", "auroc": "AUROC"}.get(
        results["validation_score"], "score"
    )
    return {name: plots.learning_curves(stages, score) for name, stages in by_name.items()}


def _score_plots(results: Mapping[str, Any]) -> dict[str, str]:
    curves, made = results.get("curves", {}), {}
    if "roc" in curves:
        made["windows"] = plots.window_curves(curves)
    if "alarms" in curves and None not in curves["alarms"]["sensitivity"]:
        events = results["events"]
        point = events["false_alarms_per_day"], events["methods"]["ovlp"]["sensitivity"]
        made["alarms"] = plots.alarm_curve(curves["alarms"], point)
    if embedding := results.get("embedding"):
        made["embedding"] = plots.embedding(embedding["points"], embedding["label"])
    return made
