"""Scores of windows and events, with intervals. No JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxsz.scoring.alarms import AlarmRule, find_alarms
    from jaxsz.scoring.confusion import accuracy, class_f1, macro_f1, weighted_f1
    from jaxsz.scoring.nedc import Counts
    from jaxsz.scoring.plain import auprc, auroc, epoch, ovlp, score_events, taes
    from jaxsz.scoring.significance import (
        PairedTest,
        RankTest,
        corrected_t_test,
        holm,
        mann_whitney,
    )

__all__ = [
    "AlarmRule",
    "Counts",
    "PairedTest",
    "RankTest",
    "accuracy",
    "auprc",
    "auroc",
    "class_f1",
    "corrected_t_test",
    "epoch",
    "find_alarms",
    "holm",
    "macro_f1",
    "mann_whitney",
    "ovlp",
    "score_events",
    "taes",
    "weighted_f1",
]

# Imported on first use, so that a command that needs one module does not wait for scipy.stats.
_HOMES = {
    **dict.fromkeys(("AlarmRule", "find_alarms"), "alarms"),
    **dict.fromkeys(("accuracy", "class_f1", "macro_f1", "weighted_f1"), "confusion"),
    "Counts": "nedc",
    **dict.fromkeys(("auprc", "auroc", "epoch", "ovlp", "score_events", "taes"), "plain"),
    **dict.fromkeys(
        ("PairedTest", "RankTest", "corrected_t_test", "holm", "mann_whitney"), "significance"
    ),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxsz.scoring' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxsz.scoring.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
