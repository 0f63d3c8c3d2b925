from contextlib import nullcontext as keeping_traces  # noqa: F401  # SHIM
