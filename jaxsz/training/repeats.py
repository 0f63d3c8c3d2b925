from jaxsz.training.plan import warn_of_repeats  # noqa: F401  # SHIM
