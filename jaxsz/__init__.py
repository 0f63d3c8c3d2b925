"""Seizure detection and seizure-type classification in scalp EEG."""

import lazy_loader

# The names in the stub load on first use, so that reading a file does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
