from jaxsz.training.progress import Logs  # noqa: F401  # SHIM
