"""What sets some values of `cv.split` apart from the others."""

SINGLE_FITS = ("official", "chronological", "none")
"""Those with one fold in each repeat, whatever `cv.folds` says."""
SHARING_PATIENTS = ("seizure", "window", "chronological")
"""Those that test on patients whom they also train on."""
