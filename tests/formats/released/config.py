"""A config for version 0.1.0 that lists every key itself. Never change it."""

from jaxsz.corpora.montage import MONTAGES
from ml_collections import ConfigDict


def get_config():
    fit = {"epochs": 1.0, "patience": 0.0, "network": "", "start_from": (), "freeze": False}
    fit |= {"learning_rate_scale": 1.0, "teacher": "", "compare": ""}
    data = {"root": "", "montage": ",".join(MONTAGES["banana18"][:2]), "rate_hz": 250.0}
    data |= {"window_s": 1.0, "shift_s": 1.0, "labels": "corpus", "table": "", "seizure_text": ""}
    data |= {"strict": False, "cache": ""}
    cv = {"split": "none", "folds": 2, "repeats": 1, "validation_share": 0.25, "load_split": ""}
    train = {"stages": ("fit",), "max_steps": 3, "data_share": 1.0, "batch_size": 8}
    train |= {"precision": "float32", "slice_s": 0.0, "class_weights": True, "select_by": "loss"}
    train |= {"calibrate": False, "validations_per_epoch": 1, "max_validation_windows": 20_000}
    train |= {"folds_at_once": 5, "frozen_cache_gb": 4.0, "checkpoint_every_s": 60.0}
    augment = ["gain_db", "tilt_db", "mirror", "lead_shuffle", "lead_dropout", "time_shift_s"]
    augment += ["noise_uv", "hum_uv", "alpha_uv"]
    optimizer = {"learning_rate": 1e-3, "schedule": "constant", "clip_norm": 0.0, "l2": 0.0}
    detection = {"reset_windows": -1, "smooth_s": 0.0, "merge_s": 0.0, "min_duration_s": 0.0}
    return ConfigDict(
        {
            "task": "detection",
            "seed": 0,
            "data": data,
            "cv": cv,
            "model": {"name": "cnn"},
            "features": {},
            "train": train,
            "augment": dict.fromkeys(augment, 0.0),
            "optimizer": optimizer,
            "detection": {**detection, "authors_variants": False},
            "distill": {"teacher": "", "alpha": 0.0, "beta": 0.5, "gamma": 0.5, "temperature": 4.0},
            "report": {"embedding": False},
            "stages": {"fit": fit},
            "demo": (),
        }
    )
