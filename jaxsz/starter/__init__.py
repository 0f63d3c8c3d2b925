"""The detector that comes with the package, and the command that rebuilds it."""
