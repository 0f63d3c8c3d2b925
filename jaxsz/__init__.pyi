from .configuration.loading import load_config
from .corpora.arrays import corpus_from_arrays
from .corpora.registry import open_corpus
from .errors import InputError, TrainingError
from .inference.adaptation import adapt_model
from .inference.model import load_model
from .signals.eeg import read_eeg
from .training.experiment import run_experiment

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
