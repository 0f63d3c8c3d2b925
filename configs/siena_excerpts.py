"""Seizure types on excerpts of the Siena corpus: the rows of that table in docs/results.md.

    python -m jaxsz.train --config siena_excerpts:hybrid --config.data.root=SIENA

The variant is hybrid, distill, knn, sgd, xgboost or adaboost. Each Siena patient has one type, so
folds cannot hold out patients, and they hold out seizures.
"""

from ml_collections import ConfigDict

from jaxsz.configuration.loading import read_config
from jaxsz.errors import unknown

_NETWORKS = ("hybrid", "distill")
_BASELINES = ("knn", "sgd", "xgboost", "adaboost")
# The excerpts have neither O1 nor O2.
_LEADS = "FP1-F7,F7-T3,T3-T5,FP1-F3,F3-C3,C3-P3,FP2-F4,F4-C4,C4-P4,FP2-F8,F8-T4,T4-T6,FZ-CZ,CZ-PZ"


def get_config(name: str = "hybrid") -> ConfigDict:
    if name in _NETWORKS:
        config = read_config(f"{name}:short")
    elif name in _BASELINES:
        config = read_config(f"baseline:{name}")
        config.data.shift_s = 1.0
    else:
        raise unknown("variant", name, [*_NETWORKS, *_BASELINES])
    config.data.montage = _LEADS
    config.cv.split = "seizure"
    return config
