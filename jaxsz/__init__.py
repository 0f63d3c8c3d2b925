"""Seizure detection and seizure-type classification in scalp EEG."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsz.errors import InputError, TrainingError

if TYPE_CHECKING:
    from jaxsz.configuration.loading import load_config
    from jaxsz.corpora.arrays import corpus_from_arrays
    from jaxsz.corpora.registry import open_corpus
    from jaxsz.inference.adaptation import adapt_model
    from jaxsz.inference.model import load_model
    from jaxsz.signals.eeg import read_eeg
    from jaxsz.training.experiment import run_experiment

__all__ = [
    "InputError",
    "TrainingError",
    "adapt_model",
    "corpus_from_arrays",
    "load_config",
    "load_model",
    "open_corpus",
    "read_eeg",
    "run_experiment",
]

# Imported on first use, so that `jaxsz --help` and reading a file do not wait for JAX.
_HOMES = {
    "adapt_model": "jaxsz.inference.adaptation",
    "corpus_from_arrays": "jaxsz.corpora.arrays",
    "load_config": "jaxsz.configuration.loading",
    "load_model": "jaxsz.inference.model",
    "open_corpus": "jaxsz.corpora.registry",
    "read_eeg": "jaxsz.signals.eeg",
    "run_experiment": "jaxsz.training.experiment",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsz' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
