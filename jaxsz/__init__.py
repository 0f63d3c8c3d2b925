"""Seizure detection and seizure-type classification in scalp EEG."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxsz import moves
from jaxsz.errors import InputError

if TYPE_CHECKING:
    from jaxsz.corpora.registry import open_corpus
    from jaxsz.inference.model import load_model
    from jaxsz.signals.eeg import read_eeg

__all__ = ["InputError", "load_model", "open_corpus", "read_eeg"]

moves.install()

# Imported on first use, so that `jaxsz --help` and reading a file do not wait for JAX.
_HOMES = {
    "load_model": "jaxsz.inference.model",
    "open_corpus": "jaxsz.corpora.registry",
    "read_eeg": "jaxsz.signals.eeg",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsz' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
