"""Seizure detection and seizure-type classification in scalp EEG."""

import lazy_loader

from jaxsz.gpu_host import share_gpu_memory

# JAX reads this at its first computation, which a script may make before it calls jaxsz.
share_gpu_memory()

# The names in the stub load on first use, so that reading a file does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
