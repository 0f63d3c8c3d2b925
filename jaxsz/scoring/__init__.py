"""Scores of windows and events, with intervals. No JAX."""

import lazy_loader

# The names in the stub load on first use, so that no command waits needlessly for scipy.stats.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
