from jaxsz.data.splits import SHARING_PATIENTS, SINGLE_FITS  # noqa: F401  # SHIM
