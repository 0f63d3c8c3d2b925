from jaxsz.training.fits import FoldOutcome  # noqa: F401  # SHIM
