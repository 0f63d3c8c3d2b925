from .alarms import AlarmRule, find_alarms
from .confusion import accuracy, class_f1, macro_f1, weighted_f1
from .nedc import Counts
from .plain import auprc, auroc, epoch, ovlp, score_events, taes
from .significance import (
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
