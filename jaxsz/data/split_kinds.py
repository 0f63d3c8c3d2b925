"""Groups of the values of `cv.split` that are treated alike."""

SINGLE_FITS = ("official", "chronological", "none")
"""The splits with one fold in each repeat, whatever `cv.folds` says."""
SHARING_PATIENTS = ("seizure", "window", "chronological")
"""The splits that test on patients whom they also train on."""
